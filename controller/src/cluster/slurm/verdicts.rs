//! What a job's state in Slurm means for its session.

use berth_proto::api::{Checkpoint, State};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time};

use super::super::Cluster;
use super::Listing;

/// Slurm tells why a job has ended only once it has cleaned up, which a slow epilog can put off for long.
const COMPLETING_PATIENCE: Span = Span::seconds(45);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum JobState {
    Waiting,
    Running,
    Suspended,
    Completing,
    Completed,
    Cancelled,
    TimedOut,
    Preempted,
    NodeFailed,
    OutOfMemory,
    Failed,
    /// It is listed twice, so one of the two is forged.
    Garbled,
    /// A passing state, or one of a later Slurm. Nothing follows from it.
    #[default]
    Other,
}

impl JobState {
    pub(super) fn is_alive(self) -> bool {
        matches!(self, Self::Waiting | Self::Running | Self::Suspended | Self::Other)
    }
}

impl Listing {
    /// How the job ends, as far as that shows yet.
    fn fate(&self) -> Option<JobState> {
        match (self.state, self.reason.as_str()) {
            (JobState::Running | JobState::Completing | JobState::TimedOut, _) if self.is_preempted => {
                Some(JobState::Preempted)
            }
            (JobState::Completing, "TimeLimit") => Some(JobState::TimedOut),
            (JobState::Completing, "NodeDown") => Some(JobState::NodeFailed),
            (JobState::Garbled, _) => None,
            (state, _) => (!state.is_alive() && state != JobState::Completing).then_some(state),
        }
    }
}

impl Cluster {
    pub(super) fn listed(&mut self, id: SessionId, listing: &Listing) -> Option<()> {
        let job = self.slurm_job(id).filter(|job| !job.is_over)?;
        let has_run = !job.hosts.is_empty();
        if job.number.is_none() {
            self.take_number(id, listing.number);
        }
        match (listing.fate(), listing.state) {
            (Some(fate), state) => {
                self.follow_fate(id, listing, fate);
                (!matches!(state, JobState::Running | JobState::Completing)).then(|| self.job_is_over(id))?
            }
            (None, JobState::Waiting) if has_run => {
                self.suspend(id, format!("Slurm has requeued job {}", listing.number), true);
                self.job_is_over(id)
            }
            (None, JobState::Waiting) => self.note_wait(id, listing),
            (None, JobState::Running) => self.note_running(id, listing),
            (None, JobState::Suspended) => {
                let (why, agents) =
                    (format!("Slurm has suspended job {}", listing.number), &self.slurm_job(id)?.agents);
                let awake: Vec<_> = agents.keys().filter(|name| !self.is_lost(name)).cloned().collect();
                awake.iter().for_each(|name| self.give_up(name, &why));
                Some(())
            }
            (None, JobState::Completing) => {
                let since = *self.slurm.watched.get_mut(&id)?.ending_since.get_or_insert(self.now);
                (self.now >= since + COMPLETING_PATIENCE).then_some(())?;
                self.stop(id, State::Cancelled, format!("Slurm is ending job {}", listing.number), None);
                self.job_is_over(id)
            }
            (None, _) => None,
        }
    }

    fn note_wait(&mut self, id: SessionId, listing: &Listing) -> Option<()> {
        let watch = self.slurm.watched.get_mut(&id)?;
        let why = if listing.reason == "None" { String::new() } else { format!(": {}", listing.reason) };
        (watch.reason, watch.estimated_start) =
            (Some(format!("Slurm job {} waits{why}", listing.number)), listing.start);
        Some(())
    }

    fn note_running(&mut self, id: SessionId, listing: &Listing) -> Option<()> {
        let (record, job, number) = (self.record(id)?, self.slurm_job(id)?, listing.number);
        let (is_new, is_waiting) = (job.hosts.is_empty(), record.parts.is_empty());
        if !is_new && !record.is_guest() && job.limit != listing.limit {
            self.slurm_limit_changed(id, number, listing.limit);
        }
        // A short job is not to be spent on its own end.
        let margin = |limit: Span| (self.config.timeouts.grace.0 + self.config.slurm.handover.0).min(limit.0 / 4);
        let leave_by = listing.end.zip(listing.limit).map(|(end, limit)| Time(end.0.saturating_sub(margin(limit))));
        if is_new || self.slurm_job(id)?.leave_by != leave_by {
            let job = self.edit_job(id)?;
            (job.limit, job.leave_by) = (listing.limit, leave_by);
            if is_new {
                job.hosts.clone_from(&listing.hosts);
            }
            self.move_deadline(id);
        }
        let watch = self.slurm.watched.get_mut(&id).filter(|_| is_waiting)?;
        watch.reason = Some(format!("Slurm job {number} runs, and its agents are starting"));
        watch.estimated_start = Some(self.now);
        watch.running_since.take_if(|_| listing.reason == "Prolog");
        let patience = self.config.slurm.arrival;
        (self.now >= *watch.running_since.get_or_insert(self.now) + patience).then_some(())?;
        self.fail(id, format!("the agents of Slurm job {number} did not come in {patience}: {ADVICE}"))
    }

    fn follow_fate(&mut self, id: SessionId, listing: &Listing, fate: JobState) -> Option<()> {
        let record = self.record(id).filter(|record| !record.is_going())?;
        let (job, has_started) = (format!("Slurm job {}", listing.number), !record.parts.is_empty());
        match fate {
            JobState::Cancelled => self.stop(id, State::Cancelled, format!("{job} was cancelled"), None),
            JobState::TimedOut => self.close(id, State::Expired, format!("{job} reached its time limit"), None),
            JobState::Preempted if record.is_guest() => self.fail(id, format!("{job} was preempted"))?,
            JobState::Preempted => self.suspend(id, "preempted".into(), true)?,
            JobState::NodeFailed => self.suspend(id, format!("a node of {job} failed"), false)?,
            JobState::OutOfMemory => self.fail(id, format!("{job} ran out of memory: ask for more with --mem"))?,
            JobState::Completed if has_started && record.is_guest() => {
                self.close(id, State::Completed, format!("{job} has ended"), None)
            }
            _ if record.is_guest() => self.fail(id, format!("{job} has ended"))?,
            _ if has_started => self.fail(id, format!("{job} ended under the session ({})", listing.reason))?,
            _ => self.fail(id, format!("{job} ended before its agents came ({}): {ADVICE}", listing.reason))?,
        }
        Some(())
    }

    /// Pauses a session whose job Slurm takes away. With `requeues`, another is submitted at once.
    fn suspend(&mut self, id: SessionId, reason: String, requeues: bool) -> Option<()> {
        let record = self.record(id).filter(|record| !record.is_going())?;
        let (state, checkpoint) = (record.state, requeues && record.request.checkpoint == Checkpoint::Signal);
        let words = match requeues {
            true => format!(
                "Allocation preempted. Session suspended. Use 'berth attach {id}' to reconnect after rescheduling."
            ),
            false => format!("Session {id} is paused: {reason}. `berth resume {id}` submits a new job."),
        };
        match state {
            _ if record.is_guest() => return self.fail(id, reason),
            _ if record.parts.is_empty() && requeues => return self.dismiss_job(id),
            State::Starting if requeues => self.replace(id),
            State::Interrupted => {
                self.edit(id)?.reason = Some(reason);
                self.replace(id)
            }
            State::Ready | State::Running | State::Resuming => self.pause(id, &reason, words, checkpoint),
            _ => return self.fail(id, reason),
        };
        self.edit(id).map(|record| record.wants_nodes = requeues)
    }

    /// A session that was to resume keeps its workspace, and is paused again.
    fn fail(&mut self, id: SessionId, why: String) -> Option<()> {
        let record = self.record(id).filter(|record| !record.is_going())?;
        match record.state {
            State::Pending if record.started_at.is_some() => {
                self.transition(id, State::Resuming, None);
                self.fall_back(id, why)
            }
            State::Resuming => self.fall_back(id, why),
            _ => {
                self.stop(id, State::Failed, why, None);
                Some(())
            }
        }
    }

    pub(super) fn job_failed(&mut self, id: SessionId, why: String) -> Option<()> {
        self.slurm_job(id).filter(|job| !job.is_over)?;
        self.fail(id, why);
        self.job_is_over(id)
    }

    /// Nothing more will come from its agents.
    pub(super) fn job_is_over(&mut self, id: SessionId) -> Option<()> {
        self.release_held(id);
        let job = self.edit_job(id)?;
        job.is_over = true;
        for name in job.agents.keys().cloned().collect::<Vec<_>>() {
            self.drop_connection(&name);
            self.nodes.entry(name).and_modify(|node| node.is_lost = true);
        }
        self.advance(id);
        Some(())
    }
}

const ADVICE: &str = "its nodes must be able to run slurm.agent and reach slurm.address; set slurm.output for a log";
