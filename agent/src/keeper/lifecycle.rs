//! Carries out what the registry decides about sandboxes, and tells it what came of that.

use std::time::{Duration, Instant};

use berth_proto::units::{ByteSize, Time};
use berth_proto::wire::reported_session::SessionType;
use berth_proto::wire::{self, ReportedSession, SandboxKey, from_agent};
use rustix::process::Signal;
use tracing::{info, warn};

use super::Keeper;
use super::state::{self, Role, Sandbox, Wishes, terminals_of};
use crate::link::ToMux;
use crate::registry::{Effect, KILL_TIMEOUT};
use crate::sandbox::build::Build;
use crate::sandbox::dismantle;
use crate::sandbox::porter::SALVAGE;

impl Keeper {
    pub(super) fn carry_out_effects(&mut self) {
        loop {
            self.look_if_due();
            let Some(effect) = self.state.registry.poll() else { return };
            self.deposit.note_change(&self.manager);
            match effect {
                Effect::Build(key, spec) => self.build(key, &spec),
                Effect::Checkpoint(key) => self.checkpoint(key),
                Effect::Terminate(key) => self.terminate(key),
                Effect::Kill(key) => self.kill(key),
                Effect::Dismantle(key) => self.dismantle(key),
                Effect::Release(key, ending) => self.release(key, ending.as_ref()),
                Effect::Forget(key) => self.forget(key),
                Effect::Notice(key, text) => self.mux.send(&ToMux::Notice(key, text)),
                Effect::Send(message) => self.tell_controller(message),
            }
        }
    }

    pub(super) fn tell_controller(&mut self, mut message: from_agent::Kind) {
        let complete = |status: &mut wire::Status| {
            let key = status.sandbox.unwrap_or_default();
            status.usage = self.state.sandboxes.get(&key).and_then(|sandbox| sandbox.last_usage);
            status.tasks = self.state.sandboxes.get(&key).map_or(0, |sandbox| sandbox.tasks);
        };
        match &mut message {
            from_agent::Kind::Status(status) => complete(status),
            from_agent::Kind::Report(report) => report.sessions.iter_mut().for_each(|session| {
                session.status.iter_mut().for_each(complete);
                self.describe(session);
            }),
            _ => {}
        }
        self.mux.send(&ToMux::Controller(message.into()));
    }

    fn describe(&self, session: &mut ReportedSession) {
        let Some(key) = SandboxKey::parse(&session.command_id) else { return };
        let running = self
            .state
            .terminals
            .range(terminals_of(key))
            .filter_map(|(_, terminal)| Some((terminal, terminal.child.as_ref()?)));
        if let Some((terminal, child)) = running.min_by_key(|(terminal, _)| terminal.pipes) {
            (session.command, session.pid, session.is_pty) =
                (terminal.command.clone(), child.id.number(), !terminal.pipes);
            session.set_session_type(if terminal.pipes { SessionType::Headless } else { SessionType::Interactive });
        }
    }

    fn build(&mut self, key: SandboxKey, spec: &wire::Sandbox) {
        let mut sandbox = Sandbox::new(self.state.footprint(key, !spec.cpus.is_empty(), &self.config), spec.memory);
        if spec.slurm_job != 0 {
            // Its processes belong in the job's cgroups, so shepherds keep track of them.
            sandbox.footprint.cgroup = Default::default();
        }
        sandbox.wishes =
            Wishes { log_limit: spec.log_limit, screens: spec.keeps_screens, activity: spec.reports_activity };
        let started =
            self.check_room().map_err(Into::into).and_then(|()| state::record(&self.state_dir, &sandbox.footprint));
        match started.and_then(|()| Ok(Build::start(spec, &sandbox.footprint, &self.config, &self.inventory)?)) {
            Ok(build) => {
                self.listen_for(&build.child);
                self.state.roles.insert(build.child.id, Role::Builder(key));
                sandbox.build = Some(build);
            }
            Err(error) => self.state.registry.built(key, Err(format!("{error:#}")), Time::now()),
        }
        self.state.sandboxes.insert(key, sandbox);
    }

    pub(super) fn build_ended(&mut self, key: SandboxKey, code: i32) {
        let Some(sandbox) = self.state.sandboxes.get_mut(&key) else { return };
        let Some(build) = sandbox.build.take() else { return };
        let result =
            build.finish(code).map(|entrance| sandbox.entrance = Some(entrance)).map_err(|error| format!("{error:#}"));
        match &result {
            Ok(()) => info!(sandbox = %key, "sandbox_built"),
            Err(why) => warn!(sandbox = %key, why, "sandbox_failed"),
        }
        self.state.registry.built(key, result, Time::now());
        self.announce_sandbox(key);
    }

    pub(super) fn announce_sandbox(&mut self, key: SandboxKey) {
        let Some(entrance) = self.state.sandboxes.get(&key).and_then(|sandbox| sandbox.entrance.as_ref()) else {
            return;
        };
        let deadline_ms = self.state.registry.deadline(key).map_or(0, |deadline| deadline.0);
        let message =
            ToMux::Sandbox { key, owner: entrance.account.uid, deadline_ms, private_network: entrance.tun.is_some() };
        self.mux.send_with(&message, [&entrance.socket].into_iter().chain(&entrance.tun).cloned().collect());
    }

    fn checkpoint(&mut self, key: SandboxKey) {
        if let Some(sandbox) = self.state.sandboxes.get_mut(&key) {
            sandbox.checkpointing = Some(sandbox.footprint.checkpoint());
        }
        self.mux
            .send(&ToMux::Notice(key, "Preempted: the programs that handle SIGUSR1 now get it, to checkpoint.".into()));
        self.look_soon();
    }

    fn terminate(&mut self, key: SandboxKey) {
        if let Some(sandbox) = self.state.sandboxes.get_mut(&key) {
            sandbox.build.iter().for_each(|build| build.child.signal(Signal::KILL));
            sandbox.porters.values().for_each(|porter| porter.child.signal_group(Signal::KILL));
            sandbox.checkpointing = None;
            sandbox.wrappers = sandbox.footprint.terminate();
        }
        self.look_soon();
    }

    fn kill(&mut self, key: SandboxKey) {
        if let Some(sandbox) = self.state.sandboxes.get_mut(&key) {
            sandbox.is_being_killed = true;
        }
        self.look_soon();
    }

    pub(super) fn look_soon(&mut self) {
        self.next_look = Some((Instant::now(), Duration::from_millis(1)));
    }

    /// The end of a sandbox's last process wakes the keeper by itself. Looking again, ever less often, finds a shell
    /// that has been left alone, and the processes of an earlier keeper.
    fn look_if_due(&mut self) {
        let Some((_, wait)) = self.next_look.take_if(|(at, _)| *at <= Instant::now()) else { return };
        for (key, is_stopping) in self.state.registry.watched() {
            if self.look_into(key, is_stopping) {
                self.state.registry.emptied(key, Time::now());
            } else if is_stopping {
                self.next_look = Some((Instant::now() + wait, (wait * 2).min(Duration::from_millis(100))));
            }
        }
    }

    /// Whether nothing runs in the sandbox or, during a checkpoint, nothing that is making one.
    fn look_into(&mut self, key: SandboxKey, is_stopping: bool) -> bool {
        let Some(sandbox) = self.state.sandboxes.get_mut(&key) else { return true };
        if let Some(awaited) = &mut sandbox.checkpointing {
            let members = sandbox.footprint.members();
            awaited.retain(|member| members.contains(member));
            return awaited.is_empty();
        }
        let mut terminals = self.state.terminals.range(terminals_of(key));
        let has_children =
            sandbox.children().next().is_some() || terminals.any(|(_, terminal)| terminal.child.is_some());
        let is_empty = !has_children && sandbox.retry_at <= Time::now() && sandbox.footprint.is_empty();
        if is_empty {
            return true;
        }
        if sandbox.is_being_killed {
            sandbox.footprint.kill();
        } else if is_stopping {
            sandbox.footprint.terminate_idle(&mut sandbox.wrappers);
        }
        false
    }

    pub(super) fn dismantle(&mut self, key: SandboxKey) {
        let Some(sandbox) = self.state.sandboxes.get_mut(&key) else {
            return self.state.registry.dismantled(key, true, Time::now());
        };
        self.mux.send(&ToMux::SandboxGone(key));
        sandbox.last_usage =
            sandbox.footprint.cgroup.usage().map(|usage| wire::Usage { memory: 0, ..usage }).or(sandbox.last_usage);
        let Ok(child) = dismantle::start(&sandbox.footprint, sandbox.entrance.take().as_ref(), sandbox.is_saved) else {
            return self.dismantling_ended(key, 1);
        };
        self.state.roles.insert(child.id, Role::Dismantler(key));
        sandbox.dismantler = Some(child);
        self.state.sandboxes[&key].dismantler.iter().for_each(|child| self.listen_for(child));
    }

    pub(super) fn dismantling_ended(&mut self, key: SandboxKey, code: i32) {
        let Some(sandbox) = self.state.sandboxes.get_mut(&key) else { return };
        sandbox.dismantler = None;
        if code == i32::from(dismantle::UNSAVED) {
            return match self.start_porter(key, SALVAGE) {
                Ok(()) => self.state.registry.saving(key),
                Err(_) => self.dismantling_ended(key, 1),
            };
        }
        if code == 0 {
            info!(sandbox = %key, "sandbox_removed");
        } else {
            warn!(sandbox = %key, directory = %sandbox.footprint.directory.display(), "sandbox_not_removed");
            sandbox.retry_at = Time::now() + KILL_TIMEOUT;
        }
        self.state.registry.dismantled(key, code == 0, Time::now());
    }

    fn forget(&mut self, key: SandboxKey) {
        self.state.sandboxes.remove(&key);
        self.state.has_served = true;
        state::erase_record(&self.state_dir, key);
    }

    /// Tells the viewers of each sandbox in which the kernel has killed a process for want of memory.
    pub(super) fn warn_of_oom_kills(&mut self) {
        for (key, sandbox) in self.state.sandboxes.iter_mut().filter(|(_, sandbox)| sandbox.memory_limit > 0) {
            if sandbox.count_oom_kills() {
                self.mux.send(&ToMux::Notice(*key, format!("A process was killed: {}.", sandbox.out_of_memory())));
            }
        }
    }
}

impl Sandbox {
    /// Whether there are new ones.
    pub(super) fn count_oom_kills(&mut self) -> bool {
        let count = self.footprint.cgroup.oom_kills();
        let has_risen = count > self.oom_kills.0;
        if has_risen {
            self.oom_kills = (count, Time::now());
        }
        has_risen
    }

    pub(super) fn out_of_memory(&self) -> String {
        match self.memory_limit {
            0 => "out of memory on the node".into(),
            limit => format!("out of memory (limit {})", ByteSize(limit)),
        }
    }
}
