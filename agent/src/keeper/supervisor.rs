//! Keeps a mux running, and hands each new one all that there is.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use berth_proto::config::Config;
use berth_proto::quic::Backoff;
use mio::Interest;
use mio::unix::SourceFd;
use nix::unistd::{Uid, User};
use rustix::process::Signal;
use tracing::{error, warn};

use super::{Keeper, LINK, MUX_PID_FILE};
use crate::link::{Dial, Link, PORTERS, ToKeeper, ToMux};
use crate::ring::Ring;
use crate::sandbox::{is_root, porter};
use crate::sys::fd::{self, Fd};
use crate::sys::process::{self, Child, FAILURE, ProcessId};
use crate::tally::Counts;

const DEFAULT_ACCOUNT: &str = "berth-mux";
/// Where that account does not exist, the mux takes a uid without a name from a range that Debian and systemd leave free.
const SPARE_UIDS: std::ops::Range<u32> = 65_520..65_534;
/// A mux that leaves this many messages unread is replaced.
const BACKLOG_LIMIT: usize = 200_000;

struct Running {
    child: Child,
    link: Link,
    /// Its /proc/PID/io, opened while that is still allowed.
    io: Option<File>,
    since: Instant,
}

pub(super) struct Supervisor {
    /// The uid and gid that it drops to under a root keeper.
    account: Option<(u32, u32)>,
    running: Option<Running>,
    start_at: Instant,
    backoff: Backoff,
}

fn find_account(configured: Option<&str>) -> Result<(u32, u32)> {
    let Some(user) = User::from_name(configured.unwrap_or(DEFAULT_ACCOUNT))? else {
        ensure!(configured.is_none(), "agent.mux_user names {}, who does not exist", configured.unwrap_or_default());
        let spare = SPARE_UIDS.clone().find(|&uid| matches!(User::from_uid(Uid::from_raw(uid)), Ok(None)));
        return spare.map(|uid| (uid, uid)).context("make an account for the mux: useradd --system berth-mux");
    };
    ensure!(!user.uid.is_root() && user.gid.as_raw() != 0, "agent.mux_user must not be root, nor in root's group");
    Ok((user.uid.as_raw(), user.gid.as_raw()))
}

impl Supervisor {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let account = is_root().then(|| find_account(config.agent.mux_user.as_deref())).transpose()?;
        Ok(Self { account, running: None, start_at: Instant::now(), backoff: Backoff::default() })
    }

    pub(super) fn is(&self, id: ProcessId) -> bool {
        self.running.as_ref().is_some_and(|mux| mux.child.id == id)
    }

    pub(super) fn next_start(&self) -> Option<Instant> {
        self.running.is_none().then_some(self.start_at)
    }

    pub(super) fn send(&mut self, message: &ToMux) {
        self.send_with(message, Vec::new());
    }

    /// Without a mux the message is dropped: the next one is told the whole state.
    pub(super) fn send_with(&mut self, message: &ToMux, fds: Vec<Fd>) {
        if let Some(mux) = &mut self.running {
            mux.link.send(message, fds);
            if mux.link.backlog() > BACKLOG_LIMIT {
                self.kill();
            }
        }
    }

    pub(super) fn receive(&mut self) -> Option<ToKeeper> {
        let mux = self.running.as_mut()?;
        mux.link.flush();
        let received = mux.link.receive();
        mux.link.drop_fds();
        received.inspect_err(|_| self.kill()).ok()?
    }

    pub(super) fn kill(&self) {
        self.running.iter().for_each(|mux| mux.child.signal(Signal::KILL));
    }

    /// Gives the mux a second to send what it has, and to close its connection.
    pub(super) fn stop(&mut self) {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        self.send(&ToMux::Quit);
        if let Some(Running { child, .. }) = self.running.take().inspect(|mux| {
            let _ =
                poll(&mut [PollFd::new(&mux.child.pidfd, PollFlags::IN)], Some(&Timespec { tv_sec: 1, tv_nsec: 0 }));
        }) {
            child.signal(Signal::KILL);
            child.wait();
        }
    }

    /// A new program, not a copy of the keeper, so that it has none of the keeper's memory.
    fn start(&mut self) -> Result<&Running> {
        let (ours, theirs) = UnixStream::pair()?;
        let child = process::fork(None, &[theirs.as_fd()], || {
            let Ok(link) = fd::bequeath(&theirs) else { return FAILURE };
            let account = self.account.map(|(uid, gid)| format!(" {uid} {gid}")).unwrap_or_default();
            let mut command = Command::new("/proc/self/exe");
            command.arg0("berth-mux").env_clear().env(crate::mux::ORDERS, format!("{link}{account}"));
            command.envs(std::env::vars_os().filter(|(name, _)| name == "BERTH_LOG" || name == "RUST_BACKTRACE"));
            // In a group of its own, Ctrl-C at the agent's terminal reaches only the keeper, which ends in order.
            drop(command.current_dir("/").process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).exec());
            FAILURE
        })?;
        let io = File::open(format!("/proc/{}/io", child.id.number())).ok();
        Ok(self.running.insert(Running { child, link: Link::new(ours.into()), io, since: Instant::now() }))
    }
}

impl Keeper {
    pub(super) fn supervise_mux(&mut self) {
        if self.mux.next_start().is_some_and(|at| at <= Instant::now())
            && !self.upgrade.as_ref().is_some_and(|upgrade| upgrade.has_passed())
            && let Err(error) = self.start_mux()
        {
            error!(error = format!("{error:#}"), "mux_not_started");
            self.mux.start_at = Instant::now() + self.mux.backoff.next_wait();
        }
    }

    pub(super) fn watch_link(&mut self) -> std::io::Result<()> {
        let Some(mux) = &mut self.mux.running else { return Ok(()) };
        let Some(interest) = mux.link.new_interest() else { return Ok(()) };
        self.poll.registry().reregister(&mut SourceFd(&mux.link.as_fd().as_raw_fd()), LINK, interest)
    }

    fn start_mux(&mut self) -> Result<()> {
        let porters = Fd::new(porter::listen(&self.state_dir).context("cannot make the porters' socket")?);
        let mux = self.mux.start()?;
        let link = mux.link.as_fd().as_raw_fd();
        let _ = std::fs::write(self.state_dir.join(MUX_PID_FILE), mux.child.id.number().to_string());
        self.poll.registry().register(&mut SourceFd(&link), LINK, Interest::READABLE)?;
        self.mux.running.iter().for_each(|mux| self.listen_for(&mux.child));
        let owner = rustix::process::geteuid().as_raw();
        self.mux
            .send_with(&ToMux::Sandbox { key: PORTERS, owner, deadline_ms: 0, private_network: false }, vec![porters]);
        for key in self.state.sandboxes.keys().copied().collect::<Vec<_>>() {
            self.announce_sandbox(key);
        }
        for key in self.state.terminals.keys().copied().collect::<Vec<_>>() {
            self.announce_terminal(key);
        }
        self.mux.send(&ToMux::Dial(Box::new(Dial {
            controller: self.identity.controller.clone(),
            pin: self.identity.pin,
            credential: self.identity.credential.clone(),
            join_token: self.identity.join_token.clone(),
            register: self.inventory.register(&self.config, self.instance),
        })));
        Ok(())
    }

    pub(super) fn mux_ended(&mut self, id: ProcessId) {
        let Some(mux) = self.mux.running.take() else { return };
        // The counts go with the zombie.
        let last = mux.io.as_ref().and_then(Counts::load).map(|(counts, _)| counts);
        let code = id.reap();
        let rings = self.state.terminals.values().filter_map(|terminal| Ring::open(&terminal.open.as_ref()?.0).ok());
        let in_transfer = rings.filter(|ring| ring.recover(last)).count() > 0;
        if code != 0 {
            warn!(code, in_transfer, "mux_died");
        }
        if mux.since.elapsed() > Duration::from_millis(250) {
            self.mux.backoff = Backoff::default();
        } else {
            self.mux.start_at = Instant::now() + self.mux.backoff.next_wait();
        }
    }
}
