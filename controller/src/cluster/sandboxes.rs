//! Orders a session's sandboxes, and has them removed: for good, for a pause, or to be replaced.

use berth_proto::api::{Network, Pipeline, State, StepState};
use berth_proto::ids::{self, SessionId};
use berth_proto::units::{Span, Time};
use berth_proto::wire::status::Phase;
use berth_proto::wire::{self, Stop, order, to_agent};

use super::closing::has_afterwork;
use super::progress::Moved;
use super::records::{Duty, Leaving, Part};
use super::scheduler::{Booking, NEVER};
use super::{Cluster, Effect, Message, Session, SessionRecord};

/// The name of the variable for a template's variable or port.
pub(crate) fn variable_name(kind: &str, name: &str) -> String {
    format!("BERTH_{kind}_{}", name.to_uppercase().replace('-', "_"))
}

/// Nothing that berth still has to do is cut short by the owner's deadline.
fn deadline_ms(record: &SessionRecord) -> u64 {
    record.deadline().filter(|_| !record.is_over()).map_or(0, |deadline| deadline.0)
}

impl Cluster {
    pub(super) fn start(&mut self, id: SessionId, bookings: Vec<Booking>) -> Moved {
        let (run, now) = (self.random.u64(1..), self.now);
        let record = self.edit(id)?;
        (record.run, record.wants_nodes, record.has_asked) = (run, false, false);
        record.parts = bookings.into_iter().map(|booking| Part { booking, ..Part::default() }).collect();
        record.placed_at = (!record.is_over()).then_some(now);
        let (state, is_first, ranks) = (record.state, record.started_at.is_none(), record.parts.len());
        let waited = record.started_at.get_or_insert(now).since(record.created_at);
        match state {
            State::Pending if is_first => {
                self.effects.push(Effect::Started(waited));
                self.transition(id, State::Scheduled, None);
                self.transition(id, State::Starting, None);
            }
            State::Scheduled => self.transition(id, State::Starting, None),
            State::Pending | State::Paused | State::Interrupted => self.transition(id, State::Resuming, None),
            _ => {}
        }
        self.book(id);
        self.repeat_lasting_steps(id);
        (0..ranks).for_each(|rank| self.send_start(id, rank));
        Some(())
    }

    /// Tells the scheduler and the nodes' lists what the session has.
    pub(super) fn book(&mut self, id: SessionId) {
        let Some(Session { record, .. }) = self.sessions.get(&id) else { return };
        for Part { booking, gone, .. } in &record.parts {
            self.nodes.entry(booking.node.clone()).and_modify(|node| _ = node.sessions.insert(id));
            if !gone {
                self.scheduler.book(id, booking, record.deadline().unwrap_or(NEVER));
            }
        }
        if record.parts.is_empty() {
            record
                .hold
                .iter()
                .for_each(|booking| self.scheduler.hold(id, booking, super::reservations::held_during(record)));
        } else if record.duty.is_none() {
            self.active.entry(record.vcluster.clone()).or_default().insert(id);
        }
    }

    pub(super) fn send_start(&mut self, id: SessionId, rank: usize) {
        let Some(Session { record, variables, .. }) = self.sessions.get(&id) else { return };
        let (Booking { node, cpus, gpus, ports, .. }, request) = (record.parts[rank].booking.clone(), &record.request);
        let template = self.template_of(id).map(|stored| &stored.template);
        let mut variables = variables.clone();
        variables.extend(request.variables.iter().map(|(name, value)| (variable_name("VAR", name), value.clone())));
        variables
            .extend(record.ports.iter().zip(ports).map(|(name, port)| (variable_name("PORT", name), port.to_string())));
        let vcluster = self.config.vcluster.get(&record.vcluster);
        let sandbox = wire::Sandbox {
            owner: record.owner.clone(),
            name: request.name.clone().unwrap_or_default(),
            nodes: record.hosts(),
            slurm_job: record.request.slurm.job.filter(|_| !ids::is_passing(&node)).unwrap_or(0),
            rank: rank.try_into().unwrap_or(u32::MAX),
            deadline_ms: deadline_ms(record),
            grace_ms: self.config.timeouts.grace.0,
            detached: request.detach,
            cpus,
            gpus,
            memory: request.resources.mem.unwrap_or_default().0,
            images: record.images.clone(),
            view: request.environment.view.clone(),
            private_network: request.environment.network == Network::Private,
            log_limit: if record.is_logged() { self.config.limits.log.0 } else { 0 },
            sensitive: request.sensitive,
            service: record.duty.is_some(),
            supervised: template.is_some_and(has_afterwork),
            keeps_screens: template.is_some_and(|template| template.has_evidence()) && !request.sensitive,
            reports_activity: vcluster
                .is_some_and(|vcluster| vcluster.max_active.is_some() || vcluster.idle_pause.is_some()),
            starts_in_workspace: template.is_some() && request.environment.chdir.is_none(),
            variables,
            directory: request.environment.chdir.clone().unwrap_or_default(),
        };
        self.send(&node, Message::Order(record.sandbox(), order::Kind::Start(sandbox)));
    }

    pub(super) fn send_deadline(&mut self, id: SessionId, node: &str) {
        if let Some(record) = self.record(id) {
            self.send(node, Message::Order(record.sandbox(), order::Kind::DeadlineMs(deadline_ms(record))));
        }
    }

    pub(super) fn send_stop(&mut self, id: SessionId, node: &str) {
        let Some(record) = self.record(id) else { return };
        let reason = record.closing.as_ref().map(|closing| &closing.reason).or(record.reason.as_ref());
        let stop = match record.leaving.clone().filter(|_| !record.is_over()) {
            Some(Leaving { words, checkpoint, .. }) => {
                let checkpoint_ms = if checkpoint { self.config.timeouts.checkpoint.0 } else { 0 };
                Stop { sandbox: Some(record.sandbox()), reason: words, pause: true, checkpoint_ms }
            }
            None => {
                Stop { sandbox: Some(record.sandbox()), reason: reason.cloned().unwrap_or_default(), ..Stop::default() }
            }
        };
        self.send(node, Message::Plain(to_agent::Kind::Stop(stop)));
    }

    /// To each sandbox that is to go and does not know it.
    pub(super) fn send_stops(&mut self, id: SessionId) {
        let Some(record) = self.record(id).filter(|record| record.is_going()) else { return };
        let is_unaware =
            |part: &&Part| !part.gone && part.status.as_ref().is_none_or(|status| status.phase() < Phase::Stopping);
        for node in record.parts.iter().filter(is_unaware).map(|part| part.booking.node.clone()).collect::<Vec<_>>() {
            self.send_stop(id, &node);
        }
    }

    fn leave(&mut self, id: SessionId, leaving: Leaving) -> Moved {
        self.edit(id).filter(|record| !record.is_going())?.leaving = Some(leaving);
        self.send_stops(id);
        Some(())
    }

    pub(super) fn pause(&mut self, id: SessionId, reason: &str, words: String, checkpoint: bool) -> Moved {
        self.leave(id, Leaving { pause: Some(reason.into()), words, checkpoint })
    }

    /// Has its sandboxes removed without pausing it.
    pub(super) fn replace(&mut self, id: SessionId) -> Moved {
        self.leave(id, Leaving { words: format!("Session {id} moves to a new sandbox."), ..Leaving::default() })
    }

    /// A session that cannot resume is paused again, and keeps its workspace.
    pub(super) fn fall_back(&mut self, id: SessionId, why: String) -> Moved {
        let record = self.edit(id)?;
        (record.workspace.error, record.workspace.restoring, record.wants_nodes) = (Some(why.clone()), None, false);
        self.pause(id, &format!("it could not resume: {why}"), String::new(), false)
    }

    /// The first reason to stop stands.
    pub(super) fn stop(&mut self, id: SessionId, outcome: State, reason: String, exit_code: Option<i32>) {
        let has_teardown = self.template_of(id).is_some_and(|stored| !stored.template.pipelines.teardown.is_empty());
        let Some(Session { record, .. }) =
            self.sessions.get_mut(&id).filter(|session| session.record.state < State::Stopping)
        else {
            return;
        };
        let has_begun = record.work.is_set_up
            || record
                .work
                .steps
                .iter()
                .any(|step| step.pipeline == Pipeline::Setup && step.state != StepState::Waiting);
        (record.outcome, record.exit_code, record.closing) = (Some(outcome), exit_code, None);
        (record.tears_down, record.wants_nodes) = (has_teardown && has_begun && record.duty.is_none(), false);
        let is_in_checkpoint = record.leaving.as_ref().is_some_and(|leaving| leaving.checkpoint);
        let (is_within_reach, grader, duty) =
            (record.state != State::Interrupted, record.work.grader.take(), record.duty);
        record.leaving = (record.tears_down && (record.leaving.is_some() || !is_within_reach)).then(Leaving::default);
        let nodes = record.nodes();
        self.withdraw(id);
        self.transition(id, State::Stopping, Some(reason.clone()));
        match is_in_checkpoint {
            true => nodes.iter().for_each(|node| self.send_stop(id, node)),
            false => self.send_stops(id),
        }
        self.hang_up(id, None);
        self.drop_jobs(id);
        self.advance(id);
        grader
            .into_iter()
            .for_each(|grader| self.stop(grader, State::Cancelled, format!("session {id} has ended"), None));
        match duty {
            Some(Duty::Grade(parent)) if self.record(parent).is_some_and(|parent| parent.work.grader == Some(id)) => {
                self.conclude(parent, Some(&format!("grading failed: {reason}")));
            }
            Some(Duty::Warm) => self.warm_ended(id, outcome),
            _ => {}
        }
    }

    /// Gives up its place in the queue, its hold, and the wait for its creator.
    pub(super) fn withdraw(&mut self, id: SessionId) {
        let Some(Session { record, .. }) = self.sessions.get_mut(&id) else { return };
        record.attended = false;
        self.attended.remove(&id);
        self.scheduler.dequeue(&record.vcluster, record.request.class, id);
        for booking in std::mem::take(&mut record.hold).iter().filter(|_| record.parts.is_empty()) {
            self.scheduler.release(id, &booking.node);
        }
        self.may_place = true;
    }

    pub(super) fn release(&mut self, id: SessionId, rank: usize) {
        let Some(Session { record, .. }) =
            self.sessions.get_mut(&id).filter(|session| !session.record.parts[rank].gone)
        else {
            return;
        };
        let part = &mut record.parts[rank];
        part.gone = true;
        if part.status.is_none() && record.workspace.is_unpacked && !part.is_saved {
            record.workspace.loss = Some(format!("the workspace on {} is out of reach", part.booking.node));
        }
        self.scheduler.release(id, &part.booking.node);
        self.changed.insert(id);
        self.may_place = true;
    }

    pub(super) fn await_removal(&mut self, id: SessionId) -> Moved {
        for (rank, node) in self.record(id)?.nodes().iter().enumerate() {
            if self.is_lost(node) {
                self.release(id, rank);
            }
        }
        self.await_scancel(id).is_none().then_some(())?;
        let record = self.record(id).filter(|record| record.parts.iter().all(|part| part.gone))?;
        if record.leaving.is_some() { self.vacate(id) } else { self.finish(id) }
    }

    /// Lets the nodes forget the sandboxes, and tell their viewers.
    fn part_from_nodes(&mut self, id: SessionId) -> Option<()> {
        let record = self.record(id)?;
        let (vcluster, parts) = (record.vcluster.clone(), record.parts.clone());
        self.active.entry(vcluster).and_modify(|active| _ = active.remove(&id));
        for (rank, Part { booking, status, .. }) in parts.into_iter().enumerate() {
            self.set_status(id, rank, None);
            status.into_iter().for_each(|status| self.settle(&booking.node, &status));
            self.nodes.entry(booking.node).and_modify(|node| _ = node.sessions.remove(&id));
        }
        self.dismiss_job(id);
        self.drop_jobs(id)
    }

    fn vacate(&mut self, id: SessionId) -> Moved {
        self.part_from_nodes(id);
        let now = self.now;
        let record = self.edit(id)?;
        record.spent = Span(record.spent.0 + record.placed_at.take().map_or(0, |at| now.since(at).0));
        (record.workspace.is_unpacked, record.workspace.is_unpacking) = (false, false);
        (record.work.health, record.work.outside_login, record.earlier_run) = (None, false, Some(record.run));
        let (first, pause) = (std::mem::take(&mut record.parts).into_iter().next(), record.leaving.take()?.pause);
        let (is_over, loss, is_warm) =
            (record.is_over(), record.workspace.loss.clone(), record.duty == Some(Duty::Warm));
        let needs_sandbox = is_over && record.state != State::Grading;
        self.book(id);
        match (pause.filter(|_| !is_over), loss) {
            (_, Some(loss)) if is_warm => self.stop(id, State::Failed, loss, None),
            (Some(reason), Some(loss)) => self.transition(id, State::Paused, Some(format!("{reason}; {loss}"))),
            (Some(reason), None) => self.transition(id, State::Paused, Some(reason)),
            // At once, before whoever waits for the node has it.
            (None, _) if needs_sandbox => drop(self.lodge(id, first.as_ref().map(|part| part.booking.node.as_str()))),
            (None, _) => {}
        }
        Some(())
    }

    fn finish(&mut self, id: SessionId) -> Moved {
        let now = self.now;
        let Session { record, variables, .. } = self.sessions.get_mut(&id)?;
        variables.clear();
        // The nodes' word counts, as the controller may have been away, but their clocks only within what can be true.
        let ends = record.parts.iter().map(|part| part.status.as_ref().map(|status| status.ended_at_ms));
        let last = ends.map(|end| end.filter(|&end| end > 0).map_or(now, Time)).max().unwrap_or(now);
        record.ended_at = Some(last.max(record.started_at.unwrap_or_default()).min(now));
        self.holdings.entry(record.owner.clone()).or_default().sessions -= 1;
        self.by_key.remove(&(record.owner.clone(), record.key.clone().unwrap_or_default()));
        self.claims.remove(&id);
        let (outcome, reason) = (record.outcome.take().unwrap_or(State::Failed), record.reason.clone());
        let unused =
            [std::mem::take(&mut record.workspace.saved), record.workspace.restoring.take().unwrap_or_default()];
        self.part_from_nodes(id);
        self.drop_tasks(id);
        self.discard(id, unused.into_iter().flat_map(|archives| archives.into_values()));
        self.transition(id, outcome, reason);
        None
    }
}
