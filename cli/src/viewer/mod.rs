//! The viewer: joins this process's standard I/O to a terminal or to tasks in a session.

mod connection;
mod escape;
mod remote;
mod signals;
mod ssh;
mod stdio;
mod tasks;
mod terminal;

pub(crate) use self::connection::{carry, check, open_builtin};
pub(crate) use self::escape::EscapeKey;
pub(crate) use self::signals::{Signals, exit_code_for};
pub(crate) use self::ssh::serve as serve_ssh;
pub(crate) use self::tasks::run as run_tasks;
pub(crate) use self::terminal::{run as run_terminal, start_unwatched};
