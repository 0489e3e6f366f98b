//! Forking, and signalling without the risk of a recycled pid.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::panic::{AssertUnwindSafe, catch_unwind};

use nix::sys::signal::SigSet;
use rustix::process::{Pid, PidfdFlags, Signal, WaitId, WaitIdOptions};
use rustix::thread::UnshareFlags;
use serde::{Deserialize, Serialize};

use super::check;
use super::fd::Fd;

/// The exit code for a failure of berth itself.
pub(crate) const FAILURE: u8 = 255;

/// The id of one ordinary process: never 0, 1 or negative, which `kill` takes to mean many.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i32")]
pub(crate) struct ProcessId(i32);

impl TryFrom<i32> for ProcessId {
    type Error = &'static str;

    fn try_from(raw: i32) -> Result<Self, Self::Error> {
        if raw > 1 { Ok(Self(raw)) } else { Err("not the id of an ordinary process") }
    }
}

impl ProcessId {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        text.parse::<i32>().ok()?.try_into().ok()
    }

    pub(crate) fn number(self) -> u32 {
        self.0.unsigned_abs()
    }

    fn pid(self) -> Pid {
        Pid::from_raw(self.0).expect("it is above 1")
    }

    /// Signals the process if `is_ours` holds once the id is pinned by a pidfd.
    pub(crate) fn signal_if(self, signals: &[Signal], is_ours: impl FnOnce() -> bool) {
        if let Ok(pidfd) = rustix::process::pidfd_open(self.pid(), PidfdFlags::empty())
            && is_ours()
        {
            for &signal in signals {
                let _ = rustix::process::pidfd_send_signal(&pidfd, signal);
            }
        }
    }

    /// For an unreaped child of a session leader. Its group is then the caller's own, which is spared, or one that
    /// holds only the caller's descendants.
    pub(crate) fn kill_child_with_group(self) {
        let group =
            rustix::process::getpgid(Some(self.pid())).ok().filter(|group| *group != rustix::process::getpgrp());
        if let Some(group) = group.and_then(|group| Self::try_from(group.as_raw_pid()).ok()) {
            let _ = rustix::process::kill_process_group(group.pid(), Signal::KILL);
        }
        let _ = rustix::process::kill_process(self.pid(), Signal::KILL);
    }

    /// Collects a child that `ended_child` has named.
    pub(crate) fn reap(self) -> i32 {
        exit_code(WaitId::Pid(self.pid()), WaitIdOptions::NOHANG)
    }
}

/// As a shell gives it: 128 + N for signal N.
fn exit_code(child: WaitId<'_>, options: WaitIdOptions) -> i32 {
    let status = rustix::io::retry_on_intr(|| rustix::process::waitid(child.clone(), WaitIdOptions::EXITED | options));
    let code = status
        .ok()
        .flatten()
        .and_then(|status| status.exit_status().or_else(|| Some(128 + status.terminating_signal()?)));
    code.unwrap_or(FAILURE.into())
}

/// A child that has ended and is not yet reaped. `Err` means that there are no children at all.
pub(crate) fn ended_child() -> io::Result<Option<ProcessId>> {
    // SAFETY: zeroes are a valid siginfo_t, waitid writes only to it, and si_pid is set for a child or left 0.
    let pid = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        check(libc::waitid(libc::P_ALL, 0, &raw mut info, libc::WEXITED | libc::WNOHANG | libc::WNOWAIT))?;
        info.si_pid()
    };
    Ok(pid.try_into().ok())
}

/// A child that has not been reaped, so that its id is still its own; or that of an earlier keeper.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Child {
    pub(crate) id: ProcessId,
    pub(crate) pidfd: Fd,
}

impl Child {
    pub(crate) fn signal(&self, signal: Signal) {
        let _ = rustix::process::pidfd_send_signal(&self.pidfd, signal);
    }

    /// Signals the process group that the child leads or, if it has not yet made one, the child.
    pub(crate) fn signal_group(&self, signal: Signal) {
        if !self.is_reaped() && rustix::process::kill_process_group(self.id.pid(), signal).is_err() {
            self.signal(signal);
        }
    }

    /// Init reaps the children of an earlier keeper, and their ids are then free for others.
    fn is_reaped(&self) -> bool {
        let (pidfd, no_details) = (self.pidfd.as_fd().as_raw_fd(), std::ptr::null::<libc::siginfo_t>());
        // SAFETY: signal 0 is never sent, and the null pointer is not read through.
        let asked = check(unsafe { libc::syscall(libc::SYS_pidfd_send_signal, pidfd, 0, no_details, 0) });
        asked.is_err_and(|error| error.raw_os_error() == Some(libc::ESRCH))
    }

    pub(crate) fn has_ended(&self) -> bool {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        poll(&mut [PollFd::new(&self.pidfd, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
    }

    pub(crate) fn wait(self) -> i32 {
        exit_code(WaitId::PidFd(self.pidfd.as_fd()), WaitIdOptions::empty())
    }
}

/// The start of the kernel's `struct clone_args`, up to `cgroup`.
#[repr(C)]
#[derive(Default)]
struct CloneArgs {
    flags: u64,
    pidfd: u64,
    tids: [u64; 2],
    exit_signal: u64,
    unused: [u64; 5],
    cgroup: u64,
}

/// Runs `body` in a child that has only standard I/O and `keep` open, and starts in `cgroup`.
pub(crate) fn fork(
    cgroup: Option<BorrowedFd<'_>>,
    keep: &[BorrowedFd<'_>],
    body: impl FnOnce() -> u8,
) -> io::Result<Child> {
    fork_keeping_all(cgroup, || {
        close_all_but(keep);
        body()
    })
}

/// Being born in a cgroup avoids the lock that moving a process takes, which waits some milliseconds for every CPU.
pub(crate) fn fork_keeping_all(cgroup: Option<BorrowedFd<'_>>, body: impl FnOnce() -> u8) -> io::Result<Child> {
    const CLONE_INTO_CGROUP: u64 = 1 << 33;
    let born_inside = cgroup.map(|cgroup| {
        let (exit_signal, cgroup) = (libc::SIGCHLD.unsigned_abs().into(), cgroup.as_raw_fd().unsigned_abs().into());
        let args = CloneArgs { flags: CLONE_INTO_CGROUP, exit_signal, cgroup, ..CloneArgs::default() };
        // SAFETY: with no stack and no CLONE_VM this is a fork, and no other thread can hold a lock.
        check(unsafe { libc::syscall(libc::SYS_clone3, &raw const args, size_of::<CloneArgs>()) })
    });
    // Container runtimes answer clone3 with ENOSYS.
    let (pid, to_join) = match born_inside {
        Some(result) if !matches!(&result, Err(error) if error.raw_os_error() == Some(libc::ENOSYS)) => (result?, None),
        // SAFETY: no other thread can hold a lock.
        _ => (check(unsafe { libc::fork() })?, cgroup),
    };
    if pid == 0 {
        let joined =
            to_join.is_none_or(|cgroup| std::fs::write(super::fd::path_of(cgroup) + "/cgroup.procs", "0").is_ok());
        let code = if joined { catch_unwind(AssertUnwindSafe(body)).unwrap_or(FAILURE) } else { FAILURE };
        // SAFETY: it does not return, so the owners of the closed descriptors are never used or dropped.
        unsafe { libc::_exit(code.into()) }
    }
    let id = ProcessId::try_from(pid).map_err(io::Error::other)?;
    match rustix::process::pidfd_open(id.pid(), PidfdFlags::empty()) {
        Ok(pidfd) => Ok(Child { id, pidfd: Fd::new(pidfd) }),
        Err(error) => {
            let _ = rustix::process::kill_process(id.pid(), Signal::KILL);
            Err(error.into())
        }
    }
}

/// Only for a child of `fork`, which never returns to the owners of what this closes.
pub(crate) fn close_all_but(keep: &[BorrowedFd<'_>]) {
    let mut kept: Vec<u32> = keep.iter().map(|fd| fd.as_raw_fd().unsigned_abs()).chain([u32::MAX]).collect();
    kept.sort_unstable();
    let mut first = 3;
    for next in kept {
        // SAFETY: see above; it touches no memory.
        if first < next && unsafe { libc::syscall(libc::SYS_close_range, first, next - 1, 0) } != 0 {
            // SAFETY: it does not return. Going on would hand the keeper's descriptors to a user's program.
            unsafe { libc::_exit(FAILURE.into()) }
        }
        first = first.max(next.saturating_add(1));
    }
}

/// Makes `command` start in a process session of its own, with none of the descriptors that this process inherited.
pub fn as_daemon(command: &mut std::process::Command) -> &mut std::process::Command {
    let detach = || {
        rustix::process::setsid()?;
        // SAFETY: with this flag it closes nothing before `exec`.
        check(unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) }).map(drop)
    };
    // SAFETY: `detach` makes two system calls, and allocates nothing.
    unsafe { std::os::unix::process::CommandExt::pre_exec(command, detach) }
}

/// Undoes every ignored signal, whoever set it.
pub(crate) fn default_dispositions() {
    for number in 1..=libc::SIGRTMAX() {
        // SAFETY: SIG_DFL runs no code of ours.
        unsafe { libc::signal(number, libc::SIG_DFL) };
    }
}

pub(crate) fn ignore_sigpipe() {
    // SAFETY: SIG_IGN runs no code of ours.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
}

/// The signal by which a shepherd tells the keeper its program's exit code. Real-time signals queue.
pub(crate) fn report_signal() -> i32 {
    libc::SIGRTMIN()
}

pub(crate) fn with_report_signal(set: SigSet) -> SigSet {
    let mut raw = *set.as_ref();
    // SAFETY: `raw` is an initialised set, and stays one.
    unsafe {
        libc::sigaddset(&raw mut raw, report_signal());
        SigSet::from_sigset_t_unchecked(raw)
    }
}

pub(crate) fn report(keeper: Pid, code: i32) {
    if rustix::process::getppid() == Some(keeper) {
        let value = libc::sigval { sival_ptr: std::ptr::without_provenance_mut(code.unsigned_abs() as usize) };
        // SAFETY: the value is passed on as a number, never read through.
        unsafe { libc::sigqueue(keeper.as_raw_pid(), report_signal(), value) };
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Namespace {
    User,
    Mnt,
    Net,
}

impl Namespace {
    pub(crate) fn unshare(self) -> io::Result<()> {
        let flag = match self {
            Self::User => UnshareFlags::NEWUSER,
            Self::Mnt => UnshareFlags::NEWNS,
            Self::Net => UnshareFlags::NEWNET,
        };
        // SAFETY: none of these flags unshares the descriptor table.
        Ok(unsafe { rustix::thread::unshare_unsafe(flag) }?)
    }
}
