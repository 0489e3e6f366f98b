//! Sessions that Slurm schedules. Each waits outside the built-in queue for a job, and starts once the job's agents
//! have come. A job is marked in the store before it is submitted, and one whose mark no session has is cancelled: so
//! whenever the controller dies, no job is left or doubled.

mod admission;
mod agents;
mod polling;
#[cfg(test)]
mod tests;
mod verdicts;

use std::collections::BTreeMap;

use berth_proto::api::{self, Enforcement, NodeState, SessionRequest, State};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time};
use berth_proto::wire::Status;
use serde::{Deserialize, Serialize};

pub use self::polling::{Listing, Stray};
pub use self::verdicts::JobState;
use super::progress::Moved;
use super::scheduler::Booking;
use super::{Cluster, SessionRecord};

/// What a session has of Slurm. This and `Job` are a stored format: add fields only with a default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Lease {
    pub job: Option<Job>,
    /// That of its present job, or else of its last.
    pub number: Option<u64>,
    /// The nodes' own agents have found nothing to join, so a step has to bring others.
    pub needs_step: bool,
}

/// One try at getting nodes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Job {
    /// Random. It stands in the job's comment, and in the names of its agents.
    pub mark: u64,
    /// The hash of the token that its agents join with.
    pub token: String,
    /// Stored before Slurm hears of the job.
    pub sent_at: Option<Time>,
    pub number: Option<u64>,
    /// Slurm's nodes by rank, once it runs.
    pub hosts: Vec<String>,
    /// The hash of each agent's key, by the agent's name.
    pub agents: BTreeMap<String, String>,
    pub limit: Option<Span>,
    /// When the session has to end, for its files to be stored before Slurm kills the job.
    pub leave_by: Option<Time>,
    pub is_over: bool,
}

/// What is known of a job only until the controller stops.
#[derive(Default)]
struct Watch {
    reason: Option<String>,
    estimated_start: Option<Time>,
    running_since: Option<Time>,
    ending_since: Option<Time>,
    /// What its agents have said of an end that may be Slurm's doing, and when the first of it came.
    held: Vec<(String, Status)>,
    held_since: Time,
    /// A poll has been brought forward to cancel it.
    is_hurried: bool,
}

#[derive(Default)]
pub(super) struct Desk {
    watched: BTreeMap<SessionId, Watch>,
    /// By mark, the agents that their session has done with, and until when they may serve their last viewers.
    parting: BTreeMap<u64, (Vec<String>, Time)>,
    /// A job has been left since the last poll began, or before the one that is under way, and may have to be cancelled.
    is_unswept: bool,
    is_sweeping: bool,
    polled_at: Time,
    next_poll: Time,
    /// Why the last poll failed.
    outage: Option<String>,
}

/// A job to submit or, if the request names one, a step to start in it.
#[derive(Debug)]
pub struct Submission {
    pub id: SessionId,
    pub mark: u64,
    pub owner: String,
    pub request: SessionRequest,
    pub walltime: Option<Span>,
    pub nodes: usize,
}

#[derive(Debug)]
pub enum Failure {
    /// In Slurm's words.
    Refused(String),
    /// It may have been done or not.
    Unanswered(String),
}

impl SessionRecord {
    pub(super) fn slurm_job(&self) -> Option<&Job> {
        self.slurm.as_ref()?.job.as_ref()
    }

    /// Whether its job is its owner's own, which berth leaves alone.
    fn is_guest(&self) -> bool {
        self.request.slurm.job.is_some()
    }

    /// Whether it has a job that would go on, with no agent to end it, if the session were forgotten.
    pub(super) fn awaits_scancel(&self) -> bool {
        self.parts.is_empty()
            && !self.is_guest()
            && self.slurm_job().is_some_and(|job| job.sent_at.is_some() && !job.is_over)
    }
}

impl Cluster {
    fn slurm_job(&self, id: SessionId) -> Option<&Job> {
        self.record(id)?.slurm_job()
    }

    fn edit_job(&mut self, id: SessionId) -> Option<&mut Job> {
        self.edit(id)?.slurm.as_mut()?.job.as_mut()
    }

    /// For a session that has no sandbox.
    pub(super) fn seek_job(&mut self, id: SessionId) -> Moved {
        let record = self.record(id).filter(|record| !record.is_over())?;
        if record.wants_nodes {
            let (state, reason) = (record.state, record.reason.clone());
            self.edit(id)?.wants_nodes = false;
            if !matches!(state, State::Pending | State::Starting) {
                self.transition(id, State::Pending, reason.filter(|reason| reason == "preempted"));
            }
            return Some(());
        }
        matches!(record.state, State::Pending | State::Starting).then_some(())?;
        let Some(job) = record.slurm_job() else { return self.open_job(id) };
        let nodes = self.resident_agents(record, job).or_else(|| self.arrived_agents(job))?;
        self.edit(id)?.request.resources.nodes = nodes.len().try_into().ok()?;
        self.start(id, nodes.into_iter().map(|node| Booking { node, ..Booking::default() }).collect())
    }

    fn open_job(&mut self, id: SessionId) -> Moved {
        let mark = self.random.u64(1..);
        let record = self.edit(id)?;
        let (number, lease) = (record.request.slurm.job, record.slurm.as_mut()?);
        (lease.job, lease.number) = (Some(Job { mark, number, ..Job::default() }), number);
        self.slurm.watched.insert(id, Watch::default());
        number.inspect(|_| self.poll_soon());
        None
    }

    /// The job's nodes, if each has a root agent that can put a sandbox into the job.
    fn resident_agents(&self, record: &SessionRecord, job: &Job) -> Option<Vec<String>> {
        let is_root_and_up = |host: &String| {
            self.node_view(host).is_ok_and(|node| {
                !matches!(node.state, NodeState::Away | NodeState::Lost)
                    && node.enforces.iter().any(|what| what == Enforcement::Users.word())
            })
        };
        let may_join = record.is_guest() && job.sent_at.is_none() && !record.slurm.as_ref()?.needs_step;
        (may_join && !job.hosts.is_empty() && job.hosts.iter().all(is_root_and_up)).then(|| job.hosts.clone())
    }

    /// `Some` if a sandbox that could not be built was to join a job, and a step is tried instead.
    pub(super) fn fall_back_to_step(&mut self, id: SessionId) -> Moved {
        let record = self.record(id).filter(|record| matches!(record.state, State::Starting | State::Resuming))?;
        record.slurm_job().filter(|job| job.sent_at.is_none())?;
        let record = self.edit(id)?;
        (record.slurm.as_mut()?.needs_step, record.wants_nodes) = (true, true);
        self.replace(id)
    }

    /// A session whose job is to be submitted now.
    pub fn next_submission(&self) -> Option<SessionId> {
        let is_due = |record: &SessionRecord| {
            let is_unsent = |job: &Job| job.sent_at.is_none() && record.is_guest() != job.hosts.is_empty();
            !record.is_over() && record.parts.is_empty() && record.slurm_job().is_some_and(is_unsent)
        };
        let mut watched = self.slurm.watched.keys().copied().filter(|_| self.slurm.outage.is_none());
        watched.find(|&id| self.record(id).is_some_and(is_due))
    }

    /// What it returns may go to Slurm only once this change is stored.
    pub fn begin_submission(&mut self, token_hash: String) -> Option<Submission> {
        let (id, now) = (self.next_submission()?, self.now);
        let job = self.edit_job(id)?;
        (job.sent_at, job.token) = (Some(now), token_hash);
        let (mark, record) = (job.mark, self.record(id)?);
        let (owner, request, walltime) = (record.owner.clone(), record.request.clone(), record.walltime_left());
        Some(Submission { id, mark, owner, request, walltime, nodes: record.agents_due() })
    }

    pub fn submitted(&mut self, submission: &Submission, result: Result<u64, Failure>) {
        let id = submission.id;
        if self.slurm_job(id).is_some_and(|job| job.mark == submission.mark) {
            match result {
                Ok(number) => drop(self.take_number(id, number)),
                Err(Failure::Refused(words)) => drop(self.job_failed(id, format!("Slurm refused the job: {words}"))),
                Err(Failure::Unanswered(why)) => self.slurm.outage = Some(why),
            }
        }
        self.poll_soon();
        self.advance(id);
    }

    fn take_number(&mut self, id: SessionId, number: u64) -> Option<()> {
        let lease = self.edit(id)?.slurm.as_mut()?;
        (lease.number, lease.job.as_mut()?.number) = (Some(number), Some(number));
        Some(())
    }

    /// Adds what a session that waits for Slurm is waiting for.
    pub(super) fn describe_wait(&self, view: &mut api::Session) -> Option<()> {
        let watch = self.slurm.watched.get(&view.id)?;
        let outage = self.slurm.outage.as_ref().map(|why| format!("Slurm does not answer: {why}"));
        let said = match view.state {
            State::Pending => outage.or(watch.reason.clone()).unwrap_or("it is being submitted to Slurm".into()),
            State::Stopping if self.record(view.id)?.awaits_scancel() => outage?,
            _ => return None,
        };
        view.reason = Some(view.reason.as_ref().map_or(said.clone(), |earlier| format!("{earlier}; {said}")));
        view.queue = (view.state == State::Pending)
            .then_some(api::Queue { position: 0, estimated_start: watch.estimated_start });
        Some(())
    }
}
