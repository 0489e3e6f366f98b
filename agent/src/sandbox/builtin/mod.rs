//! The programs that are built into the agent's binary. Each runs as a task, with the owner's rights alone, so a node
//! needs nothing installed for them and opens no port.

mod port;
mod ssh;

use std::fs::File;
use std::process::ExitCode;

use anyhow::Result;

use super::program::{PORT_PROGRAM, SSH_PROGRAM, say};
use crate::sys::process::FAILURE;

/// Runs a built-in program, if that is what the keeper started this process as. Every binary that holds the agent calls
/// this first.
pub fn run_if_builtin() -> Option<ExitCode> {
    let name = std::env::args_os().next()?.into_string().ok()?;
    let program: fn(File, File) -> Result<()> = match name.as_str() {
        PORT_PROGRAM => port::run,
        SSH_PROGRAM => ssh::run,
        _ => return None,
    };
    let run = || {
        // `ps` would else show it as "exe".
        rustix::thread::set_name(&std::ffi::CString::new(name)?)?;
        let [input, output] = [rustix::stdio::stdin(), rustix::stdio::stdout()].map(|fd| fd.try_clone_to_owned());
        program(input?.into(), output?.into())
    };
    Some(run().inspect_err(|error| say(format_args!("{error:#}"))).map_or(FAILURE.into(), |()| ExitCode::SUCCESS))
}
