//! What follows the owner's work: collecting, grading and teardown.

use berth_proto::api::{Check, Grader, Pipeline, Points, Score, State, StepState, Template};
use berth_proto::ids::SessionId;
use berth_proto::wire::interrupt;

use super::pipeline::Progress;
use super::placement::LOOK_AGAIN;
use super::progress::Moved;
use super::records::{Closing, Duty};
use super::{Cluster, Purpose};

/// Whether a session of this template needs its sandbox after its last program has ended.
pub(super) fn has_afterwork(template: &Template) -> bool {
    template.is_collected() || !template.pipelines.teardown.is_empty()
}

impl Cluster {
    /// Ends the owner's work. Unlike `stop`, it has that collected and graded first.
    pub(super) fn close(&mut self, id: SessionId, outcome: State, reason: String, exit_code: Option<i32>) {
        let is_collected = self.template_of(id).is_some_and(|stored| stored.template.is_collected());
        match self.record(id).filter(|record| !record.is_over()) {
            Some(record) if is_collected && record.work.is_set_up && record.duty.is_none() => {
                self.begin_closing(id, Closing { outcome, reason, exit_code, since: self.now });
            }
            Some(_) => self.stop(id, outcome, reason, exit_code),
            None => {}
        }
    }

    pub(super) fn begin_closing(&mut self, id: SessionId, closing: Closing) {
        let Some(record) = self.edit(id) else { return };
        (record.closing, record.wants_nodes) = (Some(closing), false);
        self.withdraw(id);
        self.advance(id);
    }

    pub(super) fn expire(&mut self, id: SessionId, exit_code: Option<i32>) {
        let is_slot = self.record(id).is_some_and(|record| record.request.timeslot_end.is_some());
        self.close(
            id,
            State::Expired,
            if is_slot { "its timeslot has ended" } else { "walltime reached" }.into(),
            exit_code,
        );
    }

    /// Sends viewers away from sandboxes that stay although the owner's work is over.
    pub(super) fn hang_up(&mut self, id: SessionId, only: Option<&str>) -> Option<()> {
        let record = self.record(id).filter(|record| record.is_over() && !record.is_going())?;
        let reason = record.closing.as_ref().map(|closing| &closing.reason).or(record.reason.as_ref())?;
        let words = format!("Session {id} is ending: {reason}.");
        for (rank, node) in record.nodes().iter().enumerate().filter(|(_, node)| only.is_none_or(|only| only == *node))
        {
            self.interrupt(id, rank, interrupt::Kind::HangUp(words.clone()));
            self.send_deadline(id, node);
        }
        Some(())
    }

    pub(super) fn begin_collecting(&mut self, id: SessionId) -> Moved {
        self.transition(id, State::Collecting, Some(self.record(id)?.closing.as_ref()?.reason.clone()));
        self.hang_up(id, None);
        self.drop_jobs(id)
    }

    pub(super) fn collect(&mut self, id: SessionId) -> Moved {
        let stored = self.template_of(id)?.clone();
        if let Some(loss) = self.record(id)?.workspace.loss.clone().filter(|_| stored.template.is_graded()) {
            return self.conclude(id, Some(&format!("it was not graded: {loss}")));
        }
        match self.run_pipeline(id, Pipeline::Collect) {
            Progress::Working => return None,
            Progress::Failed(why) => return self.conclude(id, Some(&why)),
            Progress::Done => {}
        }
        let record = self.record(id).filter(|record| !record.work.has_job(|purpose| *purpose == Purpose::Evidence))?;
        if stored.template.has_evidence() && record.work.evidence.is_none() {
            self.start_job(id, 0, Purpose::Evidence, Some(self.config.timeouts.grading));
            return None;
        }
        if !stored.template.is_graded() {
            return self.conclude(id, None);
        }
        let (reason, now) = (record.reason.clone(), self.now);
        self.edit(id)?.closing.as_mut()?.since = now;
        self.transition(id, State::Grading, reason);
        Some(())
    }

    pub(super) fn await_score(&mut self, id: SessionId) -> Moved {
        let (record, stored) = (self.record(id)?, self.template_of(id)?.clone());
        let (since, limit) = (record.closing.as_ref()?.since, self.config.timeouts.grading);
        if stored.template.grader == Grader::Rubric && record.work.grader.is_none() {
            let (variables, evidence) = (record.request.variables.clone(), record.work.evidence.clone());
            let mut grader = self.service_record(&stored, Duty::Grade(id));
            grader.request.variables = variables;
            grader.vcluster = self.record(id)?.vcluster.clone();
            grader.workspace.restoring = Some(evidence.map(|(archive, _)| (0, archive)).into_iter().collect());
            self.edit(id)?.work.grader = Some(grader.id);
            self.admit_service(grader, &stored);
            return Some(());
        }
        self.has_come(id, since + limit).then_some(())?;
        self.conclude(id, Some(&format!("grading failed: no score came in {limit}")))
    }

    /// In the grader's own session.
    pub(super) fn grade(&mut self, id: SessionId, parent: SessionId) -> Moved {
        matches!(self.run_pipeline(id, Pipeline::Grading), Progress::Done).then_some(())?;
        let (steps, rubric) = (&self.record(id)?.work.steps, &self.template_of(id)?.template.rubric);
        let counted = rubric.iter().zip(steps).filter(|(_, step)| step.state != StepState::Skipped);
        let checks: Vec<_> = counted
            .map(|(plan, step)| {
                let passed = step.state == StepState::Succeeded;
                Check {
                    name: plan.name.clone(),
                    passed,
                    points: if passed { plan.points } else { Points(0.) },
                    max: plan.points,
                }
            })
            .collect();
        let sum = |of: fn(&Check) -> Points| {
            Points((checks.iter().map(|check| of(check).0).fold(0., |sum, one| sum + one) * 1e6).round() / 1e6)
        };
        let score = Score { points: sum(|check| check.points), max: sum(|check| check.max), checks };
        if let Some(graded) = self.edit(parent).filter(|graded| graded.work.grader == Some(id)) {
            (graded.work.score, graded.work.grader) = (Some(score), None);
            self.conclude(parent, None);
        }
        self.stop(id, State::Completed, format!("graded session {parent}"), None);
        Some(())
    }

    /// Stops a session that is closing. A fault fails it, unless it has expired, and leaves it without a score.
    pub(super) fn conclude(&mut self, id: SessionId, fault: Option<&str>) -> Moved {
        let Closing { outcome, reason, exit_code, .. } = self.record(id)?.closing.clone()?;
        match fault {
            Some(fault) => self.stop(
                id,
                if outcome == State::Expired { outcome } else { State::Failed },
                format!("{reason}; {fault}"),
                exit_code,
            ),
            None => self.stop(id, outcome, reason, exit_code),
        }
        Some(())
    }

    /// The sandbox for collecting or teardown cannot be used.
    pub(super) fn abort_closing(&mut self, id: SessionId, why: &str) -> Moved {
        match self.record(id)?.state {
            State::Stopping => self.end_teardown(id, Some(format!("teardown did not run: {why}"))),
            State::Grading => self.replace(id),
            _ => {
                self.replace(id);
                self.conclude(id, Some(why))
            }
        }
    }

    pub(super) fn do_without_node(&mut self, id: SessionId) -> Moved {
        let record = self.record(id)?;
        let give_up_at = record.closing.as_ref().map(|closing| closing.since + self.config.timeouts.grading);
        // A restarted controller's nodes are back within moments.
        let has_heard_all = self.nodes.values().all(|node| node.is_acquainted || node.is_lost || node.is_removed());
        if record.tears_down && has_heard_all || give_up_at.is_some_and(|at| at <= self.now) {
            return self.abort_closing(id, "no node had room for it");
        }
        self.wake_at(id, self.now + LOOK_AGAIN);
        None
    }

    pub(super) fn tear_down(&mut self, id: SessionId) -> Moved {
        match self.run_pipeline(id, Pipeline::Teardown) {
            Progress::Working => None,
            Progress::Done => self.end_teardown(id, None),
            Progress::Failed(why) => self.end_teardown(id, Some(why)),
        }
    }

    fn end_teardown(&mut self, id: SessionId, fault: Option<String>) -> Moved {
        let record = self.edit(id)?;
        (record.tears_down, record.leaving) = (false, None);
        if let Some(fault) = fault {
            record.reason = Some(format!("{}; {fault}", record.reason.as_deref().unwrap_or_default()));
            record.outcome =
                record.outcome.map(|outcome| if outcome == State::Completed { State::Failed } else { outcome });
        }
        self.send_stops(id);
        Some(())
    }
}
