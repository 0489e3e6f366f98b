//! Slurm's commands: what berth asks of them, and how it reads their answers. Each flag and field is in 22.05 and later.

mod answers;
mod commands;

pub(crate) use self::answers::{job_number, listings, output_of};
pub(crate) use self::commands::{Site, set_limit};
