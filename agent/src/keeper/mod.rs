//! The keeper: the process that has the privileges and no network. This file is its loop, whose events are signals,
//! children, timers and the mux's requests.

mod connections;
mod deposit;
mod jobs;
mod lifecycle;
mod requests;
mod restart;
mod slurm;
mod state;
mod supervisor;
mod terminals;
mod upgrade;

use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use berth_proto::config::Config;
use berth_proto::grant::Checker;
use berth_proto::ids;
use berth_proto::systemd::Manager;
use berth_proto::units::{Span, Time};
use berth_proto::wire::ending::Cause;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tracing::{error, info};

use self::deposit::{Deposit, Withdrawal};
use self::state::{Role, State};
use crate::identity::Identity;
use crate::inventory::Inventory;
use crate::registry::ending;
use crate::sys::process::{self, Child, ProcessId};

pub(crate) const MUX_PID_FILE: &str = "mux.pid";
const SIGNALS: Token = Token(0);
const LINK: Token = Token(1);

struct Keeper {
    state: State,
    config: Config,
    state_dir: PathBuf,
    identity: Identity,
    inventory: Inventory,
    instance: u64,
    grants: Checker,
    poll: Poll,
    mux: supervisor::Supervisor,
    upgrade: Option<upgrade::Upgrade>,
    manager: Manager,
    deposit: Deposit,
    /// It is to end, and leave its sandboxes to the next keeper.
    is_leaving: bool,
    /// When to look again for processes in the watched sandboxes, and the wait before that.
    next_look: Option<(Instant, Duration)>,
    /// Set once the keeper is to end: by when, and with what result.
    ending: Option<(Instant, Result<()>)>,
}

pub(crate) fn run(config: Config, state_dir: PathBuf, join_token: Option<&str>) -> Result<()> {
    let Withdrawal { state: stored, stale, failure } = withdraw();
    berth_proto::log::start();
    if let Some(error) = failure {
        error!(error = format!("{error:#}"), "stored_state_unusable");
    }
    let signals = catch_signals()?;
    let inherited = upgrade::inherited_state()?;
    let identity = Identity::load(&state_dir, &config, join_token)?;
    let mut state = match (inherited, stored) {
        (Some(state), _) => state,
        (None, Some(state)) => state.take_over()?,
        (None, None) => State::new(&identity.node, &state_dir, &config)?,
    };
    let checked = Inventory::take(identity.node.clone(), &config, &state.cgroup)
        .and_then(|inventory| Ok((inventory, supervisor::Supervisor::new(&config)?)));
    if upgrade::is_trial() {
        return checked.map(|_| upgrade::pass_trial());
    }
    let (inventory, mux) = checked.inspect_err(|_| drop((state.copies == 0).then(|| state.cgroup.remove())))?;
    identity.save(&state_dir)?;
    state.adopt_leftovers(&config, &state_dir)?;
    let instance = ids::random_id();
    let grants = Checker::new(identity.grant_key, identity.node.clone(), instance);
    let poll = Poll::new()?;
    poll.registry().register(&mut SourceFd(&signals.as_raw_fd()), SIGNALS, Interest::READABLE)?;
    info!(
        node = identity.node,
        release = env!("CARGO_PKG_VERSION"),
        sandboxes = state.sandboxes.len(),
        "keeper_started"
    );
    let manager = Manager::find();
    let deposit = Deposit::new(&manager, &state, stale);
    let (upgrade, next_look, ending, is_leaving) = (None, None, None, false);
    Keeper {
        state,
        config,
        state_dir,
        identity,
        inventory,
        instance,
        grants,
        poll,
        mux,
        upgrade,
        manager,
        deposit,
        is_leaving,
        next_look,
        ending,
    }
    .serve(&signals)
}

/// After an upgrade systemd's variables still name the descriptors of the first start.
fn withdraw() -> Withdrawal {
    if upgrade::is_successor() { Withdrawal::default() } else { deposit::withdraw() }
}

fn catch_signals() -> Result<SignalFd> {
    let named = SigSet::from_iter([Signal::SIGCHLD, Signal::SIGHUP, Signal::SIGTERM, Signal::SIGINT, Signal::SIGUSR2]);
    let caught = process::with_report_signal(named);
    caught.thread_set_mask()?;
    process::default_dispositions();
    process::ignore_sigpipe();
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
    // Orphans come to the keeper, so it hears of the end of a sandbox's last process at once.
    rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;
    rustix::thread::set_name(c"berth-keeper")?;
    Ok(SignalFd::with_flags(&caught, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?)
}

impl Keeper {
    fn serve(mut self, signals: &SignalFd) -> Result<()> {
        let mut events = Events::with_capacity(64);
        self.state.children().for_each(|child| self.listen_for(child));
        self.reap();
        self.manager.ready(&format!("Node {}, release {}", self.identity.node, env!("CARGO_PKG_VERSION")));
        while !self.is_leaving {
            self.supervise_mux();
            self.advance_upgrade();
            self.state.registry.tick(Time::now());
            self.carry_out_effects();
            self.leave_if_served();
            self.keep_looking();
            self.deposit.update_if_due(&self.manager, &mut self.state);
            self.manager.feed_watchdog();
            if let Some((_, result)) = self.ending.take_if(|(by, _)| {
                self.state.registry.is_spent() && (self.state.sandboxes.is_empty() || Instant::now() >= *by)
            }) {
                self.mux.stop();
                self.deposit.clear(&self.manager, &self.state);
                self.state.terminals.clear();
                // Pumps and the servers of images end by themselves, moments after what they served.
                let _ = (0..1000).any(|_| {
                    self.state.cgroup.remove().inspect_err(|_| std::thread::sleep(Duration::from_millis(2))).is_ok()
                });
                info!("keeper_stopped");
                return result;
            }
            self.watch_link()?;
            match self.poll.poll(&mut events, self.timeout()) {
                Err(error) if error.kind() != std::io::ErrorKind::Interrupted => return Err(error.into()),
                _ => {}
            }
            if events.iter().any(|event| event.token() != LINK) {
                self.read_signals(signals)?;
                self.reap();
            }
            self.serve_requests();
        }
        self.leave()
    }

    fn timeout(&self) -> Option<Duration> {
        let now = Instant::now();
        // The registry runs on the wall clock, which may be set while the keeper sleeps.
        let registry =
            self.state.registry.next_timer().map(|at| at.since(Time::now()).min(Span::seconds(10)).duration());
        let ending = self.ending.as_ref().map(|(by, _)| *by).filter(|by| *by > now);
        let instants = [
            self.next_look.map(|(at, _)| at),
            self.mux.next_start(),
            self.upgrade.as_ref().map(|upgrade| upgrade.by),
            ending,
            self.manager.next_feeding(),
            self.deposit.next_update(),
        ];
        instants.into_iter().flatten().map(|at| at.saturating_duration_since(now)).chain(registry).min()
    }

    /// A pidfd wakes the loop for a child of the keeper's own; SIGCHLD does for the orphans that it has adopted.
    fn listen_for(&self, child: &Child) {
        let token = Token(child.id.number() as usize);
        let _ =
            self.poll.registry().register(&mut SourceFd(&child.pidfd.as_fd().as_raw_fd()), token, Interest::READABLE);
    }

    fn read_signals(&mut self, signals: &SignalFd) -> Result<()> {
        while let Some(info) = signals.read_signal()? {
            match Signal::try_from(info.ssi_signo.cast_signed()) {
                Ok(Signal::SIGCHLD) => {}
                Ok(Signal::SIGHUP) => self.begin_upgrade(None),
                Ok(Signal::SIGUSR2) if self.manager.is_there() && self.ending.is_none() => self.is_leaving = true,
                Ok(_) => self.end(Ok(())),
                Err(_) => self.shepherd_reported(info.ssi_pid, info.ssi_int),
            }
        }
        Ok(())
    }

    fn reap(&mut self) {
        self.deposit.note_change(&self.manager);
        self.notice_strays();
        while let Ok(Some(id)) = process::ended_child() {
            if self.mux.is(id) {
                self.mux_ended(id);
                continue;
            }
            let code = id.reap();
            match self.state.roles.remove(&id) {
                Some(Role::Builder(key)) => self.build_ended(key, code),
                Some(Role::Dismantler(key)) => self.dismantling_ended(key, code),
                Some(Role::Porter(key, job)) => self.porter_ended(key, job, code),
                Some(Role::Program(terminal)) => self.program_ended(terminal, Some(code)),
                Some(Role::Errand(errand)) => self.errand_ended(errand),
                None => self.trial_ended(id, code),
            }
        }
        self.look_soon();
    }

    fn shepherd_reported(&mut self, sender: u32, code: i32) {
        let Ok(id) = ProcessId::try_from(sender.cast_signed()) else { return };
        if let Some(&Role::Program(terminal)) = self.state.roles.get(&id)
            && self.state.sandboxes.get(&terminal.sandbox).is_none_or(|found| found.footprint.cgroup.unified.is_none())
        {
            self.state.roles.remove(&id);
            self.program_ended(terminal, Some(code));
        }
    }

    /// Ends every sandbox, and then the keeper. Asked again, it gives no more grace.
    fn end(&mut self, result: Result<()>) {
        let (now, grace) = (Time::now(), self.ending.is_some().then_some(Span(0)));
        let by = if ids::is_passing(&self.identity.node) { ", as happens when Slurm ends its job" } else { "" };
        let why =
            ending(Cause::Failed, format!("the agent on {} was stopped{by}", ids::host_of(&self.identity.node)), now);
        self.manager.stopping();
        self.state.registry.stop_all(&why, grace, now);
        self.ending.get_or_insert((Instant::now() + Duration::from_secs(1), result));
    }

    fn removed(&mut self, why: &str) {
        if self.ending.is_none() {
            self.end(Err(anyhow!("{why}")));
        }
    }

    /// With sessions at stake the agent stays and keeps trying; without, it tells whoever started it.
    fn refused(&mut self, why: &str) {
        error!(why, "controller_refused_node");
        if self.state.registry.is_spent() {
            self.end(Err(anyhow!("{why}")));
        }
    }
}
