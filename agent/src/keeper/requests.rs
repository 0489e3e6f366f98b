//! The table of what the mux may ask of the keeper. The mux is not trusted: whatever starts or prolongs something needs
//! the controller's signature.

use berth_proto::units::{Span, Time};
use berth_proto::wire::ending::Cause;
use berth_proto::wire::{
    self, Answer, Code, Error, Grant, Question, Size, TerminalInfo, from_agent, order, question, to_agent,
};
use tracing::{error, info, warn};

use super::Keeper;
use super::state::{Purpose, terminals_of};
use crate::link::{ToKeeper, ToMux};
use crate::registry::ending;

impl Keeper {
    pub(super) fn serve_requests(&mut self) {
        while let Some(request) = self.mux.receive() {
            if !matches!(request, ToKeeper::Controller(wire::ToAgent { kind: Some(to_agent::Kind::Heartbeat(_)) })) {
                self.deposit.note_change(&self.manager);
            }
            match request {
                ToKeeper::Controller(message) => message.kind.into_iter().for_each(|kind| self.obey(kind)),
                ToKeeper::Spawn { grant, viewer, size } => {
                    if let Err(error) = self.spawn_granted(&grant, viewer, size) {
                        warn!(%error, "spawn_refused");
                        self.mux.send(&ToMux::SpawnFailed { viewer, error });
                    }
                }
                ToKeeper::Signal { terminal, name } => {
                    wire::signal_named(&name).into_iter().for_each(|signal| self.signal(terminal, signal))
                }
                ToKeeper::CloseInput(terminal) => self.close_input(terminal),
                ToKeeper::Close(terminal) => self.close(terminal),
                ToKeeper::Certified { certificate } => self.certified(certificate),
                ToKeeper::Refused(why) => self.refused(&why),
                ToKeeper::Removed(why) => self.removed(&why),
            }
            self.carry_out_effects();
        }
    }

    fn obey(&mut self, message: to_agent::Kind) {
        match message {
            // Answered here, not in the mux, so that a keeper that hangs counts as a lost node.
            to_agent::Kind::Heartbeat(beat) => {
                self.tell_controller(from_agent::Kind::Heartbeat(beat));
                self.warn_of_oom_kills();
            }
            to_agent::Kind::Grant(grant) => self.obey_grant(&grant),
            to_agent::Kind::Question(question) => self.answer(question),
            to_agent::Kind::Interrupt(interrupt) => self.interrupt(interrupt),
            other => self.state.registry.handle(other, Time::now()),
        }
    }

    fn obey_grant(&mut self, grant: &Grant) {
        let now = Time::now();
        let refuse = |keeper: &mut Self, key, why: &str| {
            keeper.state.registry.abandon(key, Span(0), ending(Cause::Failed, why, now), now)
        };
        match self.grants.redeem(grant, now) {
            Ok((key, order::Kind::Start(_))) if self.ending.is_some() => {
                refuse(self, key, "the agent is being stopped")
            }
            Ok((key, order::Kind::Start(spec))) => self.state.registry.start(key, spec, now),
            Ok((key, order::Kind::DeadlineMs(deadline_ms))) => {
                self.state.registry.set_deadline(key, deadline_ms, now);
                self.mux.send(&ToMux::Deadline { key, deadline_ms });
            }
            Ok((key, order::Kind::Job(job))) => self.start_job(key, job),
            Ok((_, order::Kind::Slurm(command))) => self.run_slurm_command(&command),
            Ok((_, order::Kind::Spawn(_))) => warn!("grant_misplaced"),
            Err(refusal) => {
                warn!(why = refusal.why, "grant_refused");
                refusal.sandbox.into_iter().for_each(|key| refuse(self, key, refusal.why));
            }
        }
    }

    fn spawn_granted(&mut self, grant: &Grant, viewer: u64, size: Size) -> Result<(), Error> {
        match self.grants.redeem(grant, Time::now()) {
            Ok((sandbox, order::Kind::Spawn(program))) => {
                self.spawn(sandbox, &program, Purpose::of_viewer(viewer, &program), size)
            }
            Ok(_) => Err(Code::Forbidden.because("the grant is not for a program")),
            Err(refusal) => Err(Code::Forbidden.because(refusal.why)),
        }
    }

    fn answer(&mut self, Question { id, kind }: Question) {
        let key = match kind {
            Some(question::Kind::Inspect(key)) => key,
            Some(question::Kind::Upgrade(_)) => return self.begin_upgrade(Some(id)),
            // The mux answers the first two itself.
            Some(question::Kind::FlushLog(_) | question::Kind::FlushScreens(_)) | None => {
                return self.answer_with_error(id, "this agent is too old for that: upgrade it".into());
            }
        };
        let usage = self.state.sandboxes.get(&key).and_then(|sandbox| sandbox.footprint.cgroup.usage());
        let open = self
            .state
            .terminals
            .range(terminals_of(key))
            .filter(|(_, terminal)| terminal.open.is_some() && terminal.is_active());
        let terminals = open.map(|(key, terminal)| TerminalInfo {
            id: key.number,
            command: terminal.command.clone(),
            pipes: terminal.pipes,
            ..TerminalInfo::default()
        });
        let answer = Answer { id, sandbox: Some(key), usage, terminals: terminals.collect(), ..Answer::default() };
        self.tell_controller(from_agent::Kind::Answer(answer));
    }

    pub(super) fn answer_with_error(&mut self, id: u64, error: String) {
        self.tell_controller(from_agent::Kind::Answer(Answer { id, error, ..Answer::default() }));
    }

    fn certified(&mut self, certificate: Vec<u8>) {
        let is_first = self.identity.join_token.is_some();
        match self.identity.accept(certificate).and_then(|()| self.identity.save(&self.state_dir)) {
            Ok(()) if is_first => info!(node = self.identity.node, "node_joined"),
            Ok(()) => info!(node = self.identity.node, "certificate_renewed"),
            Err(error) => error!(error = format!("{error:#}"), "certificate_not_saved"),
        }
    }
}
