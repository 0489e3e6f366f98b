//! The keeper's side of jobs: programs without a viewer, and porters.

use berth_proto::units::Time;
use berth_proto::wire::{ExitCode, Interrupt, Job, JobStatus, SandboxKey, Size, interrupt, job};
use rustix::process::Signal;
use tracing::warn;

use super::Keeper;
use super::restart::UNKNOWN_EXIT;
use super::state::{Purpose, Role, Terminal, terminals_of};
use crate::link::{TerminalKey, ToMux};
use crate::sandbox::porter::{Porter, SALVAGE};
use crate::sys::process::FAILURE;

impl Purpose {
    pub(super) fn job(self) -> Option<u64> {
        match self {
            Self::Viewer(_) | Self::Login(_) | Self::Port(_) | Self::Channel(_) => None,
            Self::Task(id) | Self::Step(id) | Self::Check(id) => Some(id),
        }
    }
}

impl Terminal {
    /// Whether it is a program of the owner's that still runs.
    pub(super) fn is_active(&self) -> bool {
        self.child.is_some() && matches!(self.purpose, Purpose::Viewer(_) | Purpose::Login(_) | Purpose::Task(_))
    }
}

impl Keeper {
    pub(super) fn start_job(&mut self, key: SandboxKey, Job { id, kind }: Job) {
        let is_task = matches!(kind, Some(job::Kind::Task(_)));
        if id == SALVAGE || !self.state.registry.job_ordered(key, id, is_task) {
            return;
        }
        let entrance = self.state.sandboxes.get(&key).and_then(|sandbox| sandbox.entrance.as_ref());
        let workspace = entrance.map(|entrance| entrance.workspace().to_owned()).unwrap_or_default();
        let mut run = |mut program: berth_proto::wire::Program, purpose| {
            program.pipes = true;
            if !is_task {
                program.directory.clone_from(&workspace);
            }
            self.spawn(key, &program, purpose, Size::default()).map_err(|error| error.message)
        };
        let started = match kind {
            Some(job::Kind::Task(program)) => run(program, Purpose::Task(id)),
            Some(job::Kind::Step(program)) => run(program, Purpose::Step(id)),
            Some(job::Kind::Check(program)) => run(program, Purpose::Check(id)),
            Some(job::Kind::Transfer(_)) => self.start_porter(key, id).map_err(|error| error.to_string()),
            None => Err("the node's agent is too old for that: upgrade it".into()),
        };
        if let Err(error) = started {
            self.state.registry.job_ended(key, is_task, JobStatus { id, exit_code: Some(FAILURE.into()), error });
        }
    }

    pub(super) fn job_program_ended(&mut self, key: TerminalKey, known: Option<i32>) {
        let (code, error) = known.map_or((FAILURE.into(), UNKNOWN_EXIT.into()), |code| (code, String::new()));
        let Some(terminal) = self.state.terminals.get_mut(&key) else { return };
        let (id, is_task) = (terminal.purpose.job().unwrap_or(0), matches!(terminal.purpose, Purpose::Task(_)));
        let exit = ExitCode { code, reason: String::new() };
        (terminal.child, terminal.exit, terminal.is_released) = (None, Some(exit.clone()), true);
        if terminal.open.is_none() {
            self.state.terminals.remove(&key);
        }
        self.mux.send(&ToMux::Exited(key, exit));
        self.state.registry.job_ended(key.sandbox, is_task, JobStatus { id, exit_code: Some(code), error });
    }

    pub(super) fn start_porter(&mut self, key: SandboxKey, job: u64) -> anyhow::Result<()> {
        self.check_room()?;
        let Some(sandbox) = self.state.sandboxes.get(&key) else { return Ok(()) };
        let porter = Porter::start(&sandbox.footprint, job, &self.state_dir, self.ending.is_some())?;
        self.listen_for(&porter.child);
        self.state.roles.insert(porter.child.id, Role::Porter(key, job));
        self.state.sandboxes.entry(key).and_modify(|sandbox| _ = sandbox.porters.insert(job, porter));
        Ok(())
    }

    pub(super) fn porter_ended(&mut self, key: SandboxKey, id: u64, code: i32) {
        let Some(sandbox) = self.state.sandboxes.get_mut(&key) else { return };
        let error = sandbox.porters.remove(&id).map(Porter::report).unwrap_or_default();
        if !error.is_empty() {
            warn!(sandbox = %key, error, "files_not_carried");
        }
        match (id, code) {
            (SALVAGE, 0) => {
                sandbox.is_saved = true;
                self.state.registry.saved(key, error, Time::now());
                self.dismantle(key);
            }
            (SALVAGE, _) => self.dismantling_ended(key, 1),
            _ => self.state.registry.job_ended(key, false, JobStatus { id, exit_code: Some(code), error }),
        }
    }

    pub(super) fn interrupt(&mut self, Interrupt { sandbox, kind }: Interrupt) {
        let sandbox = sandbox.unwrap_or_default();
        for (key, terminal) in self.state.terminals.range_mut(terminals_of(sandbox)) {
            let Some(child) = &terminal.child else { continue };
            match (&kind, terminal.purpose) {
                (Some(interrupt::Kind::Job(id)), purpose) if purpose.job() == Some(*id) => {
                    child.signal_group(Signal::KILL)
                }
                (Some(interrupt::Kind::HangUp(_)), Purpose::Task(_)) => child.signal_group(Signal::HUP),
                // Its viewers leave, and the mux then closes it. A program that ignores SIGHUP keeps nobody in.
                (Some(interrupt::Kind::HangUp(reason)), purpose)
                    if purpose.viewer().is_some() && !terminal.is_released =>
                {
                    let exit = ExitCode { code: 128 + Signal::HUP.as_raw(), reason: reason.clone() };
                    (terminal.exit, terminal.is_released) = (Some(exit.clone()), true);
                    self.mux.send(&ToMux::Exited(*key, exit));
                }
                _ => {}
            }
        }
        if let Some(interrupt::Kind::Job(id @ 1..)) = kind
            && let Some(porter) = self.state.sandboxes.get(&sandbox).and_then(|sandbox| sandbox.porters.get(&id))
        {
            porter.child.signal_group(Signal::KILL);
        }
    }
}
