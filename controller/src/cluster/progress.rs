//! Moves a session through its states, by what its nodes say.

use berth_proto::api::{Network, State};
use berth_proto::ids::SessionId;
use berth_proto::units::Time;
use berth_proto::wire::ending::Cause;
use berth_proto::wire::status::Phase;
use berth_proto::wire::{self, Ending, Settle, Status, Stop, order, to_agent};

use super::records::Part;
use super::scheduler::Booking;
use super::{Cluster, Effect, Message, Session, SessionRecord};

fn outcome_of(ending: &Ending) -> State {
    match ending.cause() {
        Cause::Exited if ending.exit_code == Some(0) => State::Completed,
        Cause::HungUp => State::Completed,
        Cause::Deadline => State::Expired,
        Cause::Exited | Cause::OutOfMemory | Cause::Stopped | Cause::Failed | Cause::Lost | Cause::Paused => {
            State::Failed
        }
    }
}

/// Every part's status, if each is known and ready.
fn ready_statuses(record: &SessionRecord) -> Option<Vec<&Status>> {
    record
        .parts
        .iter()
        .map(|part| part.status.as_ref().filter(|status| status.phase() == Phase::Ready && !part.gone))
        .collect()
}

impl Cluster {
    pub(super) fn start(&mut self, id: SessionId, bookings: Vec<Booking>) {
        let Some(Session { record, .. }) = self.sessions.get_mut(&id) else { return };
        (record.run, record.started_at) = (self.random.u64(1..), Some(self.now));
        record.parts = bookings.into_iter().map(|booking| Part { booking, ..Part::default() }).collect();
        self.effects.push(Effect::Started(self.now.since(record.created_at)));
        let nodes = record.nodes();
        self.transition(id, State::Scheduled, None);
        self.transition(id, State::Starting, None);
        for (rank, node) in nodes.into_iter().enumerate() {
            self.nodes.entry(node).and_modify(|node| _ = node.sessions.insert(id));
            self.send_start(id, rank);
        }
    }

    pub(super) fn send_start(&mut self, id: SessionId, rank: usize) {
        let Some(Session { record, variables }) = self.sessions.get(&id) else { return };
        let (Booking { node, cpus, gpus, memory, .. }, environment) =
            (record.parts[rank].booking.clone(), &record.request.environment);
        let sandbox = wire::Sandbox {
            owner: record.owner.clone(),
            name: record.request.name.clone().unwrap_or_default(),
            nodes: record.nodes(),
            rank: rank.try_into().unwrap_or(u32::MAX),
            deadline_ms: record.deadline().map_or(0, |deadline| deadline.0),
            grace_ms: self.config.timeouts.grace.0,
            detached: record.request.detach,
            cpus,
            gpus,
            memory,
            images: record.images.clone(),
            view: environment.view.clone(),
            private_network: environment.network == Network::Private,
            log_limit: if record.is_logged() { self.config.limits.log.0 } else { 0 },
            sensitive: record.request.sensitive,
            service: false,
            supervised: false,
            keeps_screens: false,
            reports_activity: false,
            variables: variables.clone(),
            directory: environment.chdir.clone().unwrap_or_default(),
        };
        self.send(&node, Message::Order(record.sandbox(), order::Kind::Start(sandbox)));
    }

    pub(super) fn send_stop(&mut self, id: SessionId, node: &str) {
        if let Some(record) = self.record(id) {
            let stop = Stop {
                sandbox: Some(record.sandbox()),
                reason: record.reason.clone().unwrap_or_default(),
                ..Stop::default()
            };
            self.send(node, Message::Plain(to_agent::Kind::Stop(stop)));
        }
    }

    pub(super) fn settle(&mut self, node: &str, status: &Status) {
        self.send(
            node,
            Message::Plain(to_agent::Kind::Settle(Settle { sandbox: status.sandbox, serial: status.serial })),
        );
    }

    /// The first reason to stop stands.
    pub(super) fn stop(&mut self, id: SessionId, outcome: State, reason: String, exit_code: Option<i32>) {
        let Some(Session { record, .. }) =
            self.sessions.get_mut(&id).filter(|session| session.record.state < State::Stopping)
        else {
            return;
        };
        (record.outcome, record.exit_code, record.attended) = (Some(outcome), exit_code, false);
        self.attended.remove(&id);
        self.scheduler.dequeue(&record.vcluster, id);
        self.may_place = true;
        let parts = record.parts.clone();
        self.transition(id, State::Stopping, Some(reason));
        for (rank, part) in parts.iter().enumerate().filter(|(_, part)| !part.gone) {
            if self.nodes.get(&part.booking.node).is_none_or(|node| node.is_lost) {
                self.release(id, rank);
            } else if part.status.as_ref().is_none_or(|status| status.phase() < Phase::Stopping) {
                self.send_stop(id, &part.booking.node);
            }
        }
        self.advance(id);
    }

    pub(super) fn release(&mut self, id: SessionId, rank: usize) {
        if let Some(part) =
            self.sessions.get_mut(&id).map(|session| &mut session.record.parts[rank]).filter(|part| !part.gone)
        {
            part.gone = true;
            self.scheduler.release(&part.booking);
            self.changed.insert(id);
            self.may_place = true;
        }
    }

    pub(super) fn set_status(&mut self, id: SessionId, rank: usize, status: Option<Status>) {
        let Some(Session { record, .. }) = self.sessions.get_mut(&id) else { return };
        let active = |status: &Option<Status>| status.as_ref().map_or(0, |status| status.active);
        let (part, held) = (&mut record.parts[rank], self.holdings.entry(record.owner.clone()).or_default());
        held.terminals = held.terminals.saturating_sub(active(&part.status)).saturating_add(active(&status));
        part.usage = status.as_ref().and_then(|status| status.usage).or(part.usage);
        if record.attended && status.as_ref().is_some_and(|status| status.active > 0 || status.ending.is_some()) {
            record.attended = false;
            self.attended.remove(&id);
            self.changed.insert(id);
        }
        part.status = status;
    }

    /// The session and rank that a sandbox on `node` belongs to. The session's number alone would not do.
    pub(super) fn owner_of(&self, node: &str, key: wire::SandboxKey) -> Option<(SessionId, usize)> {
        let record = self.record(key.id()).filter(|record| record.run == key.run && !record.state.has_ended())?;
        Some((record.id, record.rank_of(node)?))
    }

    pub(super) fn observe(&mut self, node: &str, status: Status) {
        let (key, phase) = (status.sandbox.unwrap_or_default(), status.phase());
        if let Some(node) = self.nodes.get_mut(node).filter(|_| phase == Phase::Ended) {
            node.orphans.retain(|orphan| wire::SandboxKey::parse(orphan) != Some(key));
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
        match status.ending.as_ref().filter(|_| phase >= Phase::Stopping) {
            Some(ending) if ending.cause() == Cause::Lost => {
                self.lose(id, format!("the sandbox on {node} was lost: {}", ending.reason))
            }
            Some(ending) if ending.cause() == Cause::Failed => {
                self.stop(id, State::Failed, format!("{node}: {}", ending.reason), None)
            }
            Some(ending) => self.stop(id, outcome_of(ending), ending.reason.clone(), ending.exit_code),
            None => {}
        }
        if phase >= Phase::Stuck {
            self.note_end(id, rank, &status);
        }
        self.advance(id);
        // A session that is stopping settles at its end, so that no viewer hears of that before it is stored.
        let awaits_word = status.ending.is_some() && matches!(phase, Phase::Ready | Phase::Stuck | Phase::Ended);
        if awaits_word
            && self.record(id).is_some_and(|record| {
                record.state < State::Stopping && (!record.request.detach || phase != Phase::Ready)
            })
        {
            self.settle(node, &status);
        }
    }

    fn note_end(&mut self, id: SessionId, rank: usize, status: &Status) {
        let Some(Session { record, .. }) =
            self.sessions.get_mut(&id).filter(|session| !session.record.parts[rank].gone)
        else {
            return;
        };
        record.exit_code = record.exit_code.or(status.ending.as_ref().and_then(|ending| ending.exit_code));
        if let Some(reason) = record.reason.as_mut().filter(|_| status.phase() == Phase::Stuck) {
            *reason += &format!(
                "; a process on {} could not be killed, or its files not removed",
                record.parts[rank].booking.node
            );
        }
        if let Some(reason) = record.reason.as_mut().filter(|_| !status.mishap.is_empty()) {
            *reason += &format!("; {}", status.mishap);
        }
        self.release(id, rank);
    }

    /// A part of the session is out of reach, for now or for good.
    pub(super) fn lose(&mut self, id: SessionId, reason: String) {
        match self.record(id).map(|record| record.state) {
            Some(State::Ready | State::Running) => self.transition(id, State::Interrupted, Some(reason)),
            Some(State::Interrupted) | None => {}
            Some(_) => self.stop(id, State::Failed, reason, None),
        }
    }

    pub(super) fn advance(&mut self, id: SessionId) {
        let Some(record) = self.record(id) else { return };
        if record.state == State::Stopping && record.parts.iter().all(|part| part.gone) {
            return self.finish(id);
        }
        let Some(statuses) = ready_statuses(record) else { return };
        let is_busy = statuses.iter().any(|status| status.active > 0 || status.lingering);
        let last_exit = statuses.iter().filter_map(|status| status.ending.as_ref()).max_by_key(|ending| ending.at_ms);
        let next = match (record.state, last_exit.filter(|_| !is_busy && !record.request.detach)) {
            (State::Interrupted, _) => State::Resuming,
            (State::Starting | State::Resuming, _) => State::Ready,
            (State::Ready | State::Running, Some(last)) => {
                return self.stop(id, outcome_of(last), last.reason.clone(), last.exit_code);
            }
            (State::Ready, None) if is_busy => State::Running,
            (State::Running, None) if !is_busy => State::Ready,
            _ => return,
        };
        self.transition(id, next, None);
        self.advance(id);
    }

    fn finish(&mut self, id: SessionId) {
        let Some(Session { record, variables }) = self.sessions.get_mut(&id) else { return };
        variables.clear();
        self.claims.remove(&id);
        // The nodes' word counts, as the controller may have been away, but their clocks only within what can be true.
        let ends = record.parts.iter().map(|part| part.status.as_ref().map(|status| status.ended_at_ms));
        let last = ends.map(|end| end.filter(|&end| end > 0).map_or(self.now, Time)).max().unwrap_or(self.now);
        record.ended_at = Some(last.max(record.started_at.unwrap_or_default()).min(self.now));
        self.holdings.entry(record.owner.clone()).or_default().sessions -= 1;
        self.by_key.remove(&(record.owner.clone(), record.key.clone().unwrap_or_default()));
        let (outcome, reason, parts) =
            (record.outcome.take().unwrap_or(State::Failed), record.reason.clone(), record.parts.clone());
        self.transition(id, outcome, reason);
        for (rank, Part { booking, status, .. }) in parts.into_iter().enumerate() {
            self.set_status(id, rank, None);
            status.into_iter().for_each(|status| self.settle(&booking.node, &status));
            self.nodes.entry(booking.node).and_modify(|node| _ = node.sessions.remove(&id));
        }
    }

    pub(super) fn tick_sessions(&mut self) {
        let timeouts = &self.config.timeouts;
        // A waiting client calls again at each keepalive, so it may be that much older than its silence.
        let is_silent = |heard: Time| self.now.since(heard + timeouts.viewer_keepalive()) > timeouts.disconnect;
        let abandoned: Vec<_> =
            self.attended.iter().filter(|(_, heard)| is_silent(**heard)).map(|(id, _)| *id).collect();
        for id in abandoned {
            self.stop(id, State::Cancelled, "its client went away before it had attached".into(), None);
        }
        // Every other deadline is the agent's to enforce.
        let is_over = |id: &SessionId| {
            self.record(*id).and_then(SessionRecord::deadline).is_some_and(|deadline| deadline <= self.now)
        };
        for id in self.interrupted.iter().copied().filter(is_over).collect::<Vec<_>>() {
            self.stop(id, State::Expired, "walltime reached".into(), None);
        }
    }
}
