//! Takes in what nodes say about sandboxes, and their silence.

use berth_proto::api::State;
use berth_proto::ids::SessionId;
use berth_proto::wire::ending::Cause;
use berth_proto::wire::status::Phase;
use berth_proto::wire::{Ending, SandboxKey, Settle, Status, to_agent};

use super::closing::has_afterwork;
use super::{Cluster, Message, Session};

pub(super) fn outcome_of(ending: &Ending) -> State {
    match ending.cause() {
        Cause::Exited if ending.exit_code == Some(0) => State::Completed,
        Cause::HungUp => State::Completed,
        Cause::Deadline => State::Expired,
        Cause::Exited | Cause::OutOfMemory | Cause::Stopped | Cause::Failed | Cause::Lost | Cause::Paused => {
            State::Failed
        }
    }
}

impl Cluster {
    pub(super) fn settle(&mut self, node: &str, status: &Status) {
        self.send(
            node,
            Message::Plain(to_agent::Kind::Settle(Settle { sandbox: status.sandbox, serial: status.serial })),
        );
    }

    pub(super) fn set_status(&mut self, id: SessionId, rank: usize, status: Option<Status>) {
        let Some(Session { record, last_active, .. }) = self.sessions.get_mut(&id) else { return };
        let Some(part) = record.parts.get_mut(rank) else { return };
        let active = |status: &Option<Status>| status.as_ref().map_or(0, |status| status.active);
        let held = self.holdings.entry(record.owner.clone()).or_default();
        held.terminals = held.terminals.saturating_sub(active(&part.status)).saturating_add(active(&status));
        part.usage = status.as_ref().and_then(|status| status.usage).or(part.usage);
        if active(&part.status) != active(&status) {
            *last_active = self.now;
        }
        if !part.is_built && status.as_ref().is_some_and(|status| status.phase() == Phase::Ready) {
            part.is_built = true;
            self.changed.insert(id);
        }
        if record.attended && status.as_ref().is_some_and(|status| status.active > 0 || status.ending.is_some()) {
            record.attended = false;
            self.attended.remove(&id);
            self.changed.insert(id);
        }
        part.status = status;
    }

    /// The session and rank that a sandbox on `node` belongs to. The session's number alone would not do.
    pub(super) fn owner_of(&self, node: &str, key: SandboxKey) -> Option<(SessionId, usize)> {
        let record = self.record(key.id()).filter(|record| record.run == key.run && !record.state.has_ended())?;
        Some((record.id, record.rank_of(node)?))
    }

    pub(super) fn observe(&mut self, node: &str, status: Status) {
        self.hold_if_doubtful(node, status).into_iter().for_each(|status| self.take_in(node, status));
    }

    pub(super) fn take_in(&mut self, node: &str, status: Status) {
        let (key, phase) = (status.sandbox.unwrap_or_default(), status.phase());
        if let Some(node) = self.nodes.get_mut(node).filter(|_| phase == Phase::Ended) {
            node.orphans.retain(|orphan| SandboxKey::parse(orphan) != Some(key));
        }
        if phase == Phase::Stuck {
            self.drain(
                node,
                format!(
                    "session {} left a process that cannot be killed, or files that cannot be removed",
                    key.session
                ),
            );
        }
        let Some((id, rank)) = self.owner_of(node, key) else {
            return if phase >= Phase::Stuck {
                self.settle(node, &status)
            };
        };
        self.set_status(id, rank, Some(status.clone()));
        let results = || status.jobs.iter().filter(|job| job.exit_code.is_some());
        results().for_each(|result| _ = self.job_ended(id, rank, result));
        // Each of these may replace the session's sandboxes.
        let is_current = |cluster: &Self| cluster.owner_of(node, key).is_some();
        if let Some(ending) = status.ending.as_ref().filter(|_| phase >= Phase::Stopping && is_current(self)) {
            self.sandbox_stops(id, node, ending);
        }
        if phase >= Phase::Stuck && is_current(self) {
            self.note_end(id, rank, &status);
        }
        self.advance(id);
        // A sandbox that is going is settled once all have gone, so that no viewer hears of that before it is stored.
        let Some(record) = self.record(id).filter(|record| !record.is_going() && is_current(self)) else { return };
        let holds_exit = status.ending.is_some() && !record.request.detach;
        if phase >= Phase::Stuck || phase == Phase::Ready && (holds_exit || results().next().is_some()) {
            self.settle(node, &status);
        }
    }

    fn sandbox_stops(&mut self, id: SessionId, node: &str, ending: &Ending) -> Option<()> {
        if ending.cause() == Cause::Failed && self.fall_back_to_step(id).is_some() {
            return Some(());
        }
        let record = self.record(id)?;
        let is_wanted = !record.is_going();
        match ending.cause() {
            Cause::Lost => self.lose(id, format!("the sandbox on {node} was lost: {}", ending.reason)),
            Cause::Paused | Cause::Stopped | Cause::Failed if !is_wanted => {}
            Cause::Paused => self.pause(id, "manual", ending.reason.clone(), false)?,
            Cause::Failed if record.is_over() => self.abort_closing(id, &format!("{node}: {}", ending.reason))?,
            Cause::Failed if record.state == State::Resuming => {
                self.fall_back(id, format!("{node}: {}", ending.reason))?
            }
            Cause::Failed => self.stop(id, State::Failed, format!("{node}: {}", ending.reason), None),
            _ => {
                // First, or what is left to do would be begun in the sandbox that is going.
                let has_afterwork = self.template_of(id).is_some_and(|stored| has_afterwork(&stored.template));
                if is_wanted && (has_afterwork || record.is_over()) {
                    self.edit(id)?.leaving = Some(Default::default());
                }
                match ending.cause() {
                    Cause::Deadline => self.expire(id, ending.exit_code),
                    _ => self.close(id, outcome_of(ending), ending.reason.clone(), ending.exit_code),
                }
                self.send_stops(id);
            }
        }
        Some(())
    }

    fn note_end(&mut self, id: SessionId, rank: usize, status: &Status) -> Option<()> {
        let record = self.edit(id).filter(|record| !record.parts[rank].gone)?;
        let (node, is_lost) = (
            &record.parts[rank].booking.node,
            status.ending.as_ref().is_some_and(|ending| ending.cause() == Cause::Lost),
        );
        let mishap = match status.phase() {
            Phase::Stuck => format!("a process on {node} could not be killed, or its files not removed"),
            _ => status.mishap.clone(),
        };
        if record.workspace.is_unpacked && !record.parts[rank].is_saved && (is_lost || !mishap.is_empty()) {
            record.workspace.loss = Some(if mishap.is_empty() {
                format!("nothing was left of the workspace on {node}")
            } else {
                mishap.clone()
            });
        }
        if record.leaving.is_none() {
            record.exit_code = record.exit_code.or(status.ending.as_ref().and_then(|ending| ending.exit_code));
        }
        if let Some(reason) = record.reason.as_mut().filter(|_| !mishap.is_empty() && record.state == State::Stopping) {
            *reason += &format!("; {mishap}");
        }
        self.release(id, rank);
        Some(())
    }

    /// A part of the session is out of reach, for now or for good.
    pub(super) fn lose(&mut self, id: SessionId, reason: String) {
        let Some(record) = self.record(id) else { return };
        match record.state {
            _ if record.is_going() => {}
            State::Ready | State::Running if record.duty.is_none() => {
                self.transition(id, State::Interrupted, Some(reason))
            }
            State::Interrupted => {}
            _ if record.is_over() => drop(self.replace(id)),
            State::Resuming => drop(self.fall_back(id, reason)),
            _ => self.stop(id, State::Failed, reason, None),
        }
        self.advance(id);
    }
}
