//! The programs that are built into the agent's binary. Each runs as a task, with the owner's rights alone, so a node
//! needs nothing installed for them and opens no port.

mod agent_socket;
mod login;
mod port;
mod ssh;

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use berth_proto::wire::HostPort;
use berth_proto::wire::program::Builtin;

use super::program::say;
use crate::sys::process::FAILURE;

/// The names by which the agent's binary knows that it is to be a built-in program.
const PORT_PROGRAM: &str = "berth-port";
const SOCKET_PROGRAM: &str = "berth-socket";
const SSH_PROGRAM: &str = "berth-ssh";

/// Returns only if the program cannot be run.
pub(super) fn execute(builtin: &Builtin, variables: &BTreeMap<String, String>) -> Result<u8> {
    // Executed afresh, so that none of the keeper's memory comes along. This path leads to the binary even if it has been
    // replaced, or lies where the user may not look.
    let mut command = Command::new("/proc/self/exe");
    match builtin {
        Builtin::Login(wanted) => return login::execute(wanted, variables),
        Builtin::Port(port) => command.arg0(PORT_PROGRAM).arg(port.to_string()),
        Builtin::HostPort(HostPort { host, port }) => command.arg0(PORT_PROGRAM).arg(port.to_string()).arg(host),
        Builtin::Socket(path) => command.arg0(SOCKET_PROGRAM).arg(path),
        Builtin::Ssh(_) => command.arg0(SSH_PROGRAM),
    };
    Err(command.env_clear().envs(variables).exec())
        .context("cannot run the agent's binary as you: have it made executable for all")
}

/// Runs a built-in program, if that is what the keeper started this process as. Every binary that holds the agent calls
/// this first.
pub fn run_if_builtin() -> Option<ExitCode> {
    let name = std::env::args_os().next()?.into_string().ok()?;
    let program: fn(File, File) -> Result<()> = match name.as_str() {
        PORT_PROGRAM => port::run,
        SOCKET_PROGRAM => port::run_for_path,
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
