//! Where there is no cgroup, each program runs below a subreaper, so that no descendant can slip away by forking twice.

use berth_proto::wire::SandboxKey;
use nix::sys::signal::SigSet;
use rustix::process::{Pid, Signal};

use crate::sys::process::{self, FAILURE, ProcessId};

/// Tells a shepherd to kill all below it. No viewer can send it.
pub(super) const KILL_ALL: Signal = Signal::POWER;

/// By this name even a later keeper finds a sandbox's shepherds. The kernel keeps 15 bytes.
pub(super) fn name(key: SandboxKey) -> String {
    format!("berth-{:09x}", key.run >> 28)
}

/// Runs `program` in a child, passes signals on to it, and stays until its last descendant has gone.
pub(super) fn run(
    key: SandboxKey,
    keeper: Pid,
    keep: &[std::os::fd::BorrowedFd<'_>],
    program: impl FnOnce() -> u8,
) -> u8 {
    let signals = SigSet::all();
    let named = std::ffi::CString::new(name(key)).is_ok_and(|name| rustix::thread::set_name(&name).is_ok());
    let is_subreaper = rustix::process::set_child_subreaper(Some(rustix::process::getpid())).is_ok();
    if !named || !is_subreaper || signals.thread_block().is_err() || rustix::process::setsid().is_err() {
        return FAILURE;
    }
    let Ok(program) = process::fork(None, keep, program) else { return FAILURE };
    process::close_all_but(&[std::os::fd::AsFd::as_fd(&program.pidfd)]);
    if let Ok(null) = std::fs::File::options().write(true).open("/dev/null") {
        let _ = (rustix::stdio::dup2_stdout(&null), rustix::stdio::dup2_stderr(&null));
    }
    let (mut code, mut is_killing) = (None, false);
    loop {
        let was_running = code.is_none();
        if is_killing {
            kill_children();
        }
        loop {
            match process::ended_child() {
                Ok(Some(id)) if code.is_none() && id == program.id => code = Some(id.reap()),
                Ok(Some(id)) => drop(id.reap()),
                Ok(None) => break,
                Err(_) => return code.and_then(|code| code.try_into().ok()).unwrap_or(FAILURE),
            }
        }
        if let Some(code) = code.filter(|_| was_running) {
            process::report(keeper, code);
        }
        match signals.wait().ok().and_then(|signal| Signal::from_named_raw(signal as i32)) {
            Some(KILL_ALL) => is_killing = true,
            Some(signal) if signal != Signal::CHILD && code.is_none() => program.signal_group(signal),
            _ => {}
        }
    }
}

/// Their orphans come next. A whole group is signalled at once, which no fork can outrun.
fn kill_children() {
    let children = std::fs::read_to_string("/proc/thread-self/children").unwrap_or_default();
    children.split_whitespace().filter_map(ProcessId::parse).for_each(ProcessId::kill_child_with_group);
}
