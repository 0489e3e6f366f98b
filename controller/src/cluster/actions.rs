//! What is asked of a session that exists: by its owner, by an admin who forces a transition, or by an outside system.

use berth_proto::api::{Action, Score, State, TaskState};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Walltime};
use berth_proto::wire::{Code, Error};

use super::admission::{check_walltime, demand_of};
use super::records::Closing;
use super::scheduler::NEVER;
use super::{Cluster, Effect, SessionRecord};

const MOST_HEARD: usize = 1000;

/// What an outside system says of a session.
pub enum Announcement {
    Started,
    Ended,
    Graded(Score),
    GradingFailed(String),
}

pub(super) fn not_now(record: &SessionRecord, what: &str) -> Error {
    let changing = if record.state.is_up() && !record.is_open() { " and on its way to another state" } else { "" };
    Code::Conflict.because(format!("session {} is {}{changing}, and cannot {what} now", record.id, record.state))
}

/// The states that can be asked for.
fn legal(record: &SessionRecord) -> Vec<State> {
    use State::{
        Cancelled, Collecting, Completed, Expired, Failed, Interrupted, Paused, Ready, Resuming, Running, Stopping,
    };
    let onward: &[State] = match record.state {
        state if state >= Stopping => return Vec::new(),
        Ready if record.is_open() => &[Running, Paused, Collecting],
        Running if record.is_open() && record.work.outside_login => &[Ready, Paused, Collecting],
        Running if record.is_open() => &[Paused, Collecting],
        Paused | Interrupted if !record.is_over() && record.duty.is_none() => &[Resuming],
        _ => &[],
    };
    [onward, &[Stopping, Completed, Failed, Cancelled, Expired]].concat()
}

fn illegal(record: &SessionRecord, to: State) -> Error {
    let legal: Vec<_> = legal(record).into_iter().map(State::word).collect();
    let legal = if legal.is_empty() { "none".into() } else { legal.join(", ") };
    Code::Conflict.because(format!(
        "session {} is {}, and cannot be made {to}; the legal transitions are: {legal}",
        record.id, record.state
    ))
}

impl Cluster {
    /// The session as it is now, or `stored` if it has ended.
    fn latest(&self, stored: &SessionRecord) -> SessionRecord {
        self.record(stored.id).unwrap_or(stored).clone()
    }

    /// The session's creator is still there.
    pub fn attend(&mut self, id: SessionId) {
        self.attended.entry(id).and_modify(|heard| *heard = self.now);
    }

    /// Cancelling what is already ending changes nothing.
    pub fn cancel(&mut self, id: SessionId, by: &str) {
        if let Some(record) = self.record(id).filter(|record| record.state < State::Stopping) {
            self.effects.extend(record.hosts().into_iter().map(Effect::Cancelled));
            self.stop(id, State::Cancelled, format!("cancelled by {by}"), None);
        }
    }

    /// Asking for what is already so, or under way, changes nothing.
    pub fn act(&mut self, record: &SessionRecord, action: Action, by: &str) -> Result<(), Error> {
        let record = self.latest(record);
        let (id, state) = (record.id, record.state);
        let is_pausing =
            state == State::Paused || record.leaving.as_ref().is_some_and(|leaving| leaving.pause.is_some());
        match action {
            Action::Finish if record.closing.is_some() => {}
            _ if record.is_over() || record.duty.is_some() => return Err(not_now(&record, action.word())),
            Action::Finish if !record.work.is_set_up => return Err(not_now(&record, "finish")),
            Action::Finish => self.close(id, State::Completed, format!("finished by {by}"), None),
            Action::Pause if is_pausing => self.set_wants_nodes(id, false),
            Action::Pause if !record.is_open() => return Err(not_now(&record, "pause")),
            Action::Pause => drop(self.pause(
                id,
                "manual",
                format!("Session {id} is paused by {by}. `berth resume {id}` wakes it."),
                false,
            )),
            Action::Resume if is_pausing => self.set_wants_nodes(id, true),
            Action::Resume if state == State::Interrupted => {
                return Err(Code::Conflict.because(format!(
                    "session {id} is interrupted: choose `berth retry {id}` or `berth continue {id}`"
                )));
            }
            Action::Resume if state == State::Resuming || state == State::Pending && record.started_at.is_some() => {}
            Action::Resume => return Err(Code::Conflict.because(format!("session {id} is {state}, not paused"))),
            Action::Retry | Action::Continue => {
                if state == State::Interrupted {
                    self.set_wants_nodes(id, true);
                    self.replace(id);
                    self.drop_jobs(id);
                }
                let fate = if action == Action::Retry { TaskState::Queued } else { TaskState::Dropped };
                if !self.settle_interrupted(id, fate) && state != State::Interrupted {
                    return Err(Code::Conflict.because(format!("session {id} is {state}, and has no interrupted task")));
                }
            }
        }
        self.advance(id);
        Ok(())
    }

    fn set_wants_nodes(&mut self, id: SessionId, wants: bool) {
        if let Some(record) = self.edit(id) {
            (record.wants_nodes, record.workspace.error) = (wants, None);
        }
    }

    pub fn force(&mut self, record: &SessionRecord, to: State, by: &str) -> Result<(), Error> {
        let record = self.latest(record);
        let (id, reason) = (record.id, format!("made {to} by {by}"));
        let is_stranded = matches!(record.state, State::Paused | State::Interrupted);
        let to = if to == State::Ready && is_stranded { State::Resuming } else { to };
        match to {
            _ if !legal(&record).contains(&to) => return Err(illegal(&record, to)),
            State::Running | State::Ready => self.set_outside_login(id, to == State::Running),
            State::Paused => self.act(&record, Action::Pause, by)?,
            State::Resuming if record.state == State::Paused => self.act(&record, Action::Resume, by)?,
            State::Resuming => self.act(&record, Action::Continue, by)?,
            State::Collecting => {
                self.begin_closing(id, Closing { outcome: State::Completed, reason, exit_code: None, since: self.now })
            }
            State::Stopping | State::Cancelled => self.cancel(id, by),
            State::Expired if !record.is_over() => self.close(id, to, reason, None),
            _ => self.stop(id, to, reason, None),
        }
        Ok(())
    }

    fn set_outside_login(&mut self, id: SessionId, is_in: bool) {
        self.edit(id).into_iter().for_each(|record| record.work.outside_login = is_in);
        self.touch(id);
        self.advance(id);
    }

    /// `mark` stands for the event's source and id. One that has been taken before changes nothing.
    pub fn announce(
        &mut self,
        record: &SessionRecord,
        mark: String,
        what: Announcement,
        by: &str,
    ) -> Result<(), Error> {
        let mut record = self.latest(record);
        let (id, is_grading) = (record.id, matches!(record.state, State::Collecting | State::Grading));
        // Where there was nothing to wait for, the session has not waited for its score.
        let is_owed_score = record.work.ended_outside && record.work.score.is_none() && record.state >= State::Stopping;
        match &what {
            _ if record.work.heard.contains(&mark) => return Ok(()),
            Announcement::Started if !record.is_open() => return Err(illegal(&record, State::Running)),
            Announcement::Ended if !record.is_open() => return Err(illegal(&record, State::Collecting)),
            Announcement::Graded(_) if is_owed_score => {}
            Announcement::Graded(_) | Announcement::GradingFailed(_) if !is_grading => {
                let legal = illegal(&record, State::Grading).message;
                return Err(Code::Conflict.because(format!("no score is awaited: {legal}")));
            }
            _ => {}
        }
        let work = self.edit(id).map_or(&mut record.work, |live| &mut live.work);
        work.heard.drain(..work.heard.len().saturating_sub(MOST_HEARD));
        work.heard.push(mark);
        match what {
            Announcement::Started => self.set_outside_login(id, true),
            Announcement::Ended => {
                work.ended_outside = true;
                self.begin_closing(
                    id,
                    Closing {
                        outcome: State::Completed,
                        reason: format!("ended by {by}"),
                        exit_code: None,
                        since: self.now,
                    },
                );
            }
            Announcement::Graded(score) => {
                work.score = Some(score);
                self.conclude(id, None);
            }
            Announcement::GradingFailed(why) => drop(self.conclude(id, Some(&format!("grading failed: {why}")))),
        }
        if self.record(id).is_none() {
            self.writes.sessions.retain(|earlier| earlier.id != id);
            self.writes.sessions.push(record);
        }
        Ok(())
    }

    pub fn extend(&mut self, id: SessionId, by: Walltime) -> Result<(), Error> {
        let record = self.record(id).filter(|record| !record.is_over());
        let record = record.ok_or_else(|| {
            Code::Conflict.because(format!("session {id} is not running: it has ended, or is ending"))
        })?;
        let had = record
            .walltime()
            .ok_or_else(|| Code::Conflict.because(format!("session {id} has no time limit to extend")))?;
        let walltime = by.span().map_or(Walltime::Unbounded, |more| Walltime::Bounded(Span(had.0 + more.0)));
        let (name, vcluster) = self.find_vcluster(&record.vcluster)?;
        check_walltime(walltime, name, vcluster)?;
        let until = record.deadline().zip(by.span()).map(|(deadline, more)| deadline + more);
        if record.request.timeslot_end.is_some() && until.is_none() {
            return Err(Code::Invalid.because("a reservation needs an end: extend it by a duration"));
        }
        if !self.may_stay(record, until.unwrap_or(NEVER)) {
            return Err(Code::Conflict.because(format!("what session {id} has is reserved for another by then")));
        }
        let Some(record) = self.edit(id) else { return Ok(()) };
        (record.request.lifecycle, record.extended) = (walltime.into(), true);
        record.request.timeslot_end = record.request.timeslot_end.and(until);
        let (demand, nodes) = (demand_of(record), record.nodes());
        if self.scheduler.dequeue(&demand.vcluster, demand.class, id) {
            self.scheduler.enqueue(id, demand);
        }
        self.book(id);
        nodes.iter().for_each(|node| self.send_deadline(id, node));
        Ok(())
    }
}
