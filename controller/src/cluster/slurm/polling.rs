//! The one poll that serves all sessions: when it is due, which job is whose, and which are nobody's.

use std::collections::{HashMap, HashSet};

use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time};

use super::super::{Cluster, SessionRecord};
use super::JobState;

/// Between two polls, whatever happens.
const LEAST_GAP: Span = Span(250);
/// While a job is on its way out.
const SHORT_GAP: Span = Span::seconds(1);
/// While no session has a job, only strays are looked for.
const IDLE_GAP: Span = Span::minutes(10);
/// A submission that was not answered, and is not listed after this long, is made anew under another mark.
const SUBMISSION_PATIENCE: Span = Span::seconds(15);

/// One job, as squeue has it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Listing {
    pub number: u64,
    pub owner: String,
    /// It has the name that this cluster gives its jobs.
    pub is_ours: bool,
    pub mark: Option<u64>,
    pub state: JobState,
    pub reason: String,
    pub hosts: Vec<String>,
    pub start: Option<Time>,
    pub end: Option<Time>,
    pub limit: Option<Span>,
    pub is_preempted: bool,
}

/// A job to cancel.
#[derive(Debug, PartialEq)]
pub struct Stray {
    pub owner: String,
    pub number: u64,
}

impl Cluster {
    pub(in crate::cluster) fn poll_soon(&mut self) {
        self.slurm.next_poll = self.slurm.next_poll.min(self.slurm.polled_at + LEAST_GAP);
    }

    pub fn next_poll(&self) -> Time {
        self.slurm.next_poll
    }

    /// Returns the jobs that are to be asked for by number, as they do not have this cluster's name.
    pub fn begin_poll(&mut self) -> Vec<u64> {
        let gap = if self.slurm.watched.is_empty() { IDLE_GAP } else { self.config.slurm.poll };
        (self.slurm.polled_at, self.slurm.next_poll) = (self.now, self.now + gap);
        self.slurm.is_sweeping = std::mem::take(&mut self.slurm.is_unswept);
        self.slurm.watched.keys().filter_map(|&id| self.record(id)?.request.slurm.job).collect()
    }

    /// Once the strays that a poll has found are cancelled.
    pub fn end_poll(&mut self) {
        self.slurm.is_sweeping = false;
    }

    fn poll_within(&mut self, gap: Span) {
        self.slurm.next_poll = self.slurm.next_poll.min(self.now + gap);
    }

    /// Nothing is presumed of any job. What the agents have said stands as they said it.
    pub fn poll_failed(&mut self, why: String) {
        self.slurm.outage = Some(why);
        self.slurm.next_poll = self.now + self.config.slurm.poll;
        self.slurm.watched.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.release_held(id));
    }

    /// `asked` is what `begin_poll` returned. No submission may have been under way since.
    pub fn polled(&mut self, asked: &[u64], listings: &[Listing]) -> Vec<Stray> {
        self.slurm.outage = None;
        let by_number: HashMap<_, _> =
            listings.iter().map(|listing| ((listing.number, &listing.owner), listing)).collect();
        let ours = || listings.iter().filter(|listing| listing.is_ours);
        let by_mark: HashMap<_, _> = ours().map(|listing| ((listing.mark, &listing.owner), listing)).collect();
        for id in self.slurm.watched.keys().copied().collect::<Vec<_>>() {
            let Some((record, job)) = self.record(id).and_then(|record| Some((record, record.slurm_job()?))) else {
                continue;
            };
            let found = match job.number {
                Some(number) if record.is_guest() && !asked.contains(&number) => continue,
                Some(number) => by_number.get(&(number, &record.owner)),
                None => by_mark.get(&(Some(job.mark), &record.owner)),
            };
            match found {
                Some(listing) => self.listed(id, listing),
                None => self.unlisted(id),
            };
            self.after_poll(id);
        }
        let strays = self.strays(ours());
        if ours().any(|listing| listing.state.is_alive()) {
            self.poll_within(self.config.slurm.poll);
        }
        strays
    }

    fn unlisted(&mut self, id: SessionId) -> Option<()> {
        let (record, job) = (self.record(id)?, self.slurm_job(id)?);
        match job.number {
            Some(number) if record.is_guest() && job.hosts.is_empty() => {
                self.job_failed(id, format!("{} has no Slurm job {number}: see `squeue --me`", record.owner))
            }
            Some(number) => self.job_failed(id, format!("Slurm no longer lists job {number}: see `sacct -j {number}`")),
            None if self.slurm.polled_at >= job.sent_at? + SUBMISSION_PATIENCE => self.dismiss_job(id),
            None => None,
        }
    }

    fn after_poll(&mut self, id: SessionId) {
        let (polled_at, is_going) = (self.slurm.polled_at, self.record(id).is_none_or(SessionRecord::is_going));
        match self.slurm.watched.get(&id) {
            Some(watch) if watch.ending_since.is_some() && !is_going => self.poll_within(SHORT_GAP),
            Some(watch) if watch.held_since > polled_at && !is_going => {}
            _ => self.release_held(id),
        }
        self.advance(id);
    }

    fn strays<'a>(&self, ours: impl Iterator<Item = &'a Listing>) -> Vec<Stray> {
        let records = self.slurm.watched.keys().filter_map(|&id| self.record(id));
        let wanting = records.filter(|record| !(record.is_going() && record.awaits_scancel()));
        let wanted: HashSet<_> = wanting.filter_map(|record| record.slurm_job()?.number).collect();
        let is_parting = |listing: &Listing| listing.mark.is_some_and(|mark| self.slurm.parting.contains_key(&mark));
        ours.filter(|listing| listing.state.is_alive() && !wanted.contains(&listing.number) && !is_parting(listing))
            .map(|listing| Stray { owner: listing.owner.clone(), number: listing.number })
            .collect()
    }

    /// Has a stopping session's job cancelled without waiting for the next poll.
    pub(in crate::cluster) fn await_scancel(&mut self, id: SessionId) -> Option<()> {
        let job = self.record(id).filter(|record| record.awaits_scancel())?.slurm_job()?;
        if job.number.is_some() && self.slurm.outage.is_none() && !self.slurm.watched.get(&id)?.is_hurried {
            self.slurm.watched.get_mut(&id)?.is_hurried = true;
            self.poll_soon();
        }
        Some(())
    }

    pub fn job_cancelled(&mut self, number: u64) {
        let has_it = |id: &SessionId| self.slurm_job(*id).is_some_and(|job| job.number == Some(number));
        for id in self.slurm.watched.keys().copied().filter(has_it).collect::<Vec<_>>() {
            if self.record(id).is_some_and(SessionRecord::awaits_scancel) {
                self.job_is_over(id);
            }
        }
    }
}
