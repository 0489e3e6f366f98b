//! The system calls that the mux may make. Any other fails with ENOSYS and is logged: were it to kill the mux, a name
//! service module with an unforeseen call would do so at every start, and cut the node off.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use libc::c_long;
use seccompiler::{BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition};
use seccompiler::{SeccompFilter, SeccompRule};
use tracing::{error, warn};

use crate::sys::sigsys;

const ALLOWED: &[c_long] = &[
    // The loop.
    #[cfg(target_arch = "x86_64")]
    libc::SYS_epoll_wait, // waits for events
    libc::SYS_epoll_pwait,     // the same, where there is no epoll_wait
    libc::SYS_epoll_pwait2,    // the same, with a finer timeout
    libc::SYS_epoll_ctl,       // watches a terminal or a socket
    libc::SYS_clock_gettime,   // timers, where the vDSO cannot tell the time
    libc::SYS_restart_syscall, // goes on waiting after SIGSTOP
    // Terminals, tasks and the log.
    libc::SYS_read,    // output, and packets of private networks
    libc::SYS_write,   // input, packets and log lines
    libc::SYS_writev,  // the C library's last words
    libc::SYS_pread64, // /proc/self/io, for the tally
    libc::SYS_close,   // ended terminals and connections
    libc::SYS_fcntl,   // a ring's seals, and O_NONBLOCK
    libc::SYS_fstat,   // a ring's size
    libc::SYS_ppoll,   // whether the log has room; the resolver's wait
    #[cfg(target_arch = "x86_64")]
    libc::SYS_poll, // the resolver's wait
    // Sockets.
    libc::SYS_bind,        // the uplink's own port
    libc::SYS_connect,     // the controller, and name servers
    libc::SYS_accept4,     // commands inside sessions, and porters
    libc::SYS_shutdown,    // tells a task's pump that its program has ended
    libc::SYS_sendmsg,     // QUIC, and the keeper
    libc::SYS_recvmsg,     // the keeper, with descriptors
    libc::SYS_recvmmsg,    // QUIC, in batches
    libc::SYS_sendmmsg,    // the resolver's two questions at once
    libc::SYS_sendto,      // streams from inside, and the journal
    libc::SYS_recvfrom,    // streams from inside, and the resolver
    libc::SYS_setsockopt,  // buffers, offload and ECN
    libc::SYS_getsockopt,  // the uid of whoever connects
    libc::SYS_getsockname, // the uplink's address family
    // Memory.
    libc::SYS_brk,       // the heap
    libc::SYS_mmap,      // rings, large buffers, and name service modules
    libc::SYS_mremap,    // a large buffer that grows
    libc::SYS_munmap,    // rings and large buffers
    libc::SYS_mprotect,  // loading a name service module
    libc::SYS_madvise,   // gives pages back
    libc::SYS_futex,     // the C library's one-time setups
    libc::SYS_getrandom, // TLS, connection ids and hash seeds
    // getaddrinfo, and the modules that nsswitch.conf names.
    libc::SYS_newfstatat,     // whether resolv.conf has changed
    libc::SYS_statx,          // the same, in newer C libraries
    libc::SYS_lseek,          // /etc/hosts
    libc::SYS_uname,          // the default search domain
    libc::SYS_getpid,         // ids of questions
    libc::SYS_gettid,         // the same, and a panic's message
    libc::SYS_getuid,         // sssd and systemd's modules ask who they are
    libc::SYS_geteuid,        // the same
    libc::SYS_sysinfo,        // qsort, in older C libraries
    libc::SYS_rt_sigprocmask, // systemd's modules block signals while they work
    // The end.
    libc::SYS_rt_sigreturn, // returns from a denied call
    libc::SYS_sigaltstack,  // Rust's runtime removes its guard
    libc::SYS_exit,         // of a thread
    libc::SYS_exit_group,   // of the process
];

const WRITING: i32 = libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC;

/// Calls that are allowed only when one argument, under a mask, has one of some values.
#[allow(clippy::unnecessary_cast, reason = "the type of an ioctl's number differs between C libraries")]
const RESTRICTED: &[(c_long, u8, u64, &[u64])] = &[
    // Reads the resolver's files and modules, and writes to no file.
    (libc::SYS_openat, 2, WRITING as u64, &[0]),
    // The uplink; nscd, sssd and resolved; and the machine's own addresses, by which the resolver sorts its answers.
    (
        libc::SYS_socket,
        0,
        u64::MAX,
        &[libc::AF_INET as u64, libc::AF_INET6 as u64, libc::AF_UNIX as u64, libc::AF_NETLINK as u64],
    ),
    // A window's size, a signal to a terminal's foreground, O_NONBLOCK, and the length of a name server's answer. Never TIOCSTI.
    (
        libc::SYS_ioctl,
        1,
        u64::MAX,
        &[
            libc::TIOCGWINSZ as u64,
            libc::TIOCSWINSZ as u64,
            libc::TIOCSIG as u64,
            libc::FIONBIO as u64,
            libc::FIONREAD as u64,
        ],
    ),
    // Reads its own limit on descriptors.
    (libc::SYS_prlimit64, 0, u64::MAX, &[0]),
];

fn compile() -> Result<BpfProgram> {
    let mut rules: BTreeMap<_, _> = ALLOWED.iter().map(|&call| (call, Vec::new())).collect();
    for &(call, argument, mask, values) in RESTRICTED {
        let is = |value| SeccompCondition::new(argument, SeccompCmpArgLen::Dword, SeccompCmpOp::MaskedEq(mask), value);
        let alternatives = values.iter().map(|&value| SeccompRule::new(vec![is(value)?]));
        rules.insert(call, alternatives.collect::<Result<_, _>>()?);
    }
    let machine = std::env::consts::ARCH.try_into()?;
    Ok(SeccompFilter::new(rules, SeccompAction::Trap, SeccompAction::Allow, machine)?.try_into()?)
}

/// Tells of denied calls.
pub(super) struct Filter {
    quiet_until: Instant,
}

impl Filter {
    /// Holds this thread to the list, for good.
    pub(super) fn install() -> Result<Self> {
        sigsys::catch()?;
        if let Err(error) = seccompiler::apply_filter(&compile()?) {
            warn!(%error, "seccomp_unavailable");
        }
        Ok(Self { quiet_until: Instant::now() })
    }

    pub(super) fn report(&mut self, now: Instant) {
        if now >= self.quiet_until
            && let Some(number) = sigsys::take_denied()
        {
            error!(number, machine = std::env::consts::ARCH, "system_call_denied");
            self.quiet_until = now + Duration::from_secs(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::net::ToSocketAddrs;

    use super::*;

    #[test]
    fn names_resolve_and_other_calls_fail_and_are_noted() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let confined = || {
            Filter::install().unwrap();
            assert!(("localhost", 1).to_socket_addrs().is_ok() && File::open(&file).is_ok());
            assert_eq!(sigsys::take_denied(), None);
            let denied = |result: std::io::Result<()>| {
                assert_eq!(result.unwrap_err().raw_os_error(), Some(libc::ENOSYS));
                c_long::from(sigsys::take_denied().unwrap())
            };
            assert_eq!(denied(File::create(&file).map(drop)), libc::SYS_openat);
            assert_eq!(denied(std::env::set_current_dir(".")), libc::SYS_chdir);
        };
        std::thread::scope(|scope| scope.spawn(confined).join().unwrap());
    }
}
