//! Moves a session through its states. `advance` looks only at how things stand, never at what has just happened, so a
//! controller that has restarted goes on from its store as if it had not.

use berth_proto::api::{Pipeline, State};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time};
use berth_proto::wire::Status;
use berth_proto::wire::status::Phase;

use super::observation::outcome_of;
use super::pipeline::Progress;
use super::records::Duty;
use super::{Cluster, Purpose, Session, SessionRecord};

/// `Some` if the session has moved, and is to be looked at again.
pub(super) type Moved = Option<()>;

/// Every part's status, if each is known and ready.
pub(super) fn ready_statuses(record: &SessionRecord) -> Option<Vec<&Status>> {
    let statuses = record
        .parts
        .iter()
        .map(|part| part.status.as_ref().filter(|status| status.phase() == Phase::Ready && !part.gone));
    statuses.collect::<Option<Vec<_>>>().filter(|statuses| !statuses.is_empty())
}

impl Cluster {
    pub(super) fn advance(&mut self, id: SessionId) {
        while self.step(id).is_some() {}
    }

    fn step(&mut self, id: SessionId) -> Moved {
        let record = self.record(id).filter(|record| !record.state.has_ended())?;
        let state = record.state;
        if state.is_up() && record.closing.is_some() {
            return self.begin_collecting(id);
        }
        if state == State::Collecting && self.template_of(id).is_none_or(|stored| !stored.template.is_collected()) {
            return self.conclude(id, None);
        }
        if record.is_going() {
            return self.await_removal(id);
        }
        // A sandbox that is within reach enforces its deadline itself.
        let is_unwatched = !record.is_over() && (record.parts.is_empty() || state == State::Interrupted);
        if let Some(deadline) = record.deadline().filter(|_| is_unwatched)
            && self.has_come(id, deadline)
        {
            self.expire(id, None);
            return None;
        }
        let record = self.record(id)?;
        match state {
            State::Grading => return self.await_score(id),
            State::Interrupted if record.closing.is_some() && !record.parts.is_empty() => return self.replace(id),
            _ if record.parts.is_empty() => return self.seek_nodes(id),
            _ => ready_statuses(record)?,
        };
        self.kill_late_jobs(id);
        self.unpack(id)?;
        match state {
            State::Interrupted => self.transition(id, State::Resuming, None),
            State::Starting | State::Resuming => return self.set_up(id),
            State::Ready | State::Running => return self.serve(id),
            State::Collecting => return self.collect(id),
            State::Stopping => return self.tear_down(id),
            _ => return None,
        }
        Some(())
    }

    fn set_up(&mut self, id: SessionId) -> Moved {
        let record = self.record(id)?;
        let (is_first, opens_at) = (record.state == State::Starting, record.request.timeslot_start.unwrap_or_default());
        let has_setup = record.closing.is_none() && !matches!(record.duty, Some(Duty::Grade(_)));
        match if has_setup { self.run_pipeline(id, Pipeline::Setup) } else { Progress::Done } {
            Progress::Working => return None,
            Progress::Failed(why) if is_first => self.stop(id, State::Failed, why, None),
            Progress::Failed(why) => return self.fall_back(id, why),
            Progress::Done => {
                self.has_come(id, Time(opens_at.0.saturating_sub(super::reservations::EARLY.0))).then_some(())?;
                self.edit(id)?.work.is_set_up = true;
                self.touch(id);
                self.transition(id, State::Ready, None);
            }
        }
        Some(())
    }

    fn serve(&mut self, id: SessionId) -> Moved {
        match self.record(id)?.duty {
            Some(Duty::Warm) => return self.pause(id, "warm", String::new(), false),
            Some(Duty::Grade(parent)) => return self.grade(id, parent),
            None => {}
        }
        self.start_task(id);
        self.check_health(id);
        let record = self.record(id)?;
        let statuses = ready_statuses(record)?;
        let is_busy = record.work.outside_login
            || record.work.has_job(|purpose| matches!(purpose, Purpose::Task(_)))
            || statuses.iter().any(|status| status.active > 0 || status.lingering);
        let last_exit = statuses.iter().filter_map(|status| status.ending.as_ref()).max_by_key(|ending| ending.at_ms);
        match (record.state, last_exit.filter(|_| !is_busy && !record.request.detach)) {
            (_, Some(last)) => self.close(id, outcome_of(last), last.reason.clone(), last.exit_code),
            (State::Ready, None) if is_busy => self.transition(id, State::Running, None),
            (State::Running, None) if !is_busy => self.transition(id, State::Ready, None),
            _ => return self.pause_if_idle(id),
        }
        Some(())
    }

    pub(super) fn touch(&mut self, id: SessionId) {
        self.sessions.entry(id).and_modify(|session| session.last_active = self.now);
    }

    /// When the session was last used, if it is of a kind that may be paused for not being used.
    pub(super) fn idle_since(&self, id: SessionId) -> Option<Time> {
        let Session { record, last_active, .. } = self.sessions.get(&id)?;
        let is_at_work = record.work.outside_login
            || record.work.has_job(|purpose| *purpose != Purpose::Health)
            || ready_statuses(record)?.iter().any(|status| status.tasks > 0);
        (record.is_open() && !is_at_work && !record.attended && record.hold.is_empty()).then_some(*last_active)
    }

    fn pause_if_idle(&mut self, id: SessionId) -> Moved {
        let limit: Span = self.config.vcluster.get(&self.record(id)?.vcluster)?.idle_pause?;
        self.has_come(id, self.idle_since(id)? + limit).then_some(())?;
        let words =
            format!("Session {id} is paused: it was idle for {}. `berth resume {id}` wakes it.", limit.in_words());
        self.pause(id, "idle", words, false)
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
    }
}
