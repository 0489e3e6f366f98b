//! The agents that a job brings. Each is a passing node, named `HOST+MARK`, since two jobs can share a host. It serves
//! one session, is never offered to the scheduler, and is stored only as a part of that session.

use berth_proto::ids::{self, SessionId};
use berth_proto::units::Span;
use berth_proto::wire::ending::Cause;
use berth_proto::wire::status::Phase;
use berth_proto::wire::{Code, Error, Status};

use super::super::{Cluster, NodeRecord, SessionRecord};
use super::{Job, Watch};

/// An agent is run by the session's owner, who must not be able to fill the controller's memory.
const MOST_HELD: usize = 64;

impl Job {
    pub(in crate::cluster) fn suffix(&self) -> String {
        ids::passing_name("", self.mark)
    }
}

impl SessionRecord {
    pub(super) fn agents_due(&self) -> usize {
        let known = self.slurm_job().map(|job| job.hosts.len()).filter(|&count| count > 0);
        known.unwrap_or(self.request.resources.nodes as usize)
    }
}

impl Cluster {
    fn session_with(&self, is_it: impl Fn(&Job) -> bool) -> Option<SessionId> {
        self.slurm.watched.keys().copied().find(|&id| self.slurm_job(id).is_some_and(|job| !job.is_over && is_it(job)))
    }

    /// How the names of the agents end that may join with this token.
    pub fn suffix_for_token(&self, hash: &str) -> Option<String> {
        self.slurm_job(self.session_with(|job| job.token == hash)?).map(Job::suffix)
    }

    /// The token works once on each of the job's nodes. The same key may ask again, as its answer may have been lost.
    pub fn join_job(&mut self, suffix: &str, name: &str, key: &str) -> Result<(), Error> {
        let refuse = |why: &str| Code::Forbidden.because(format!("the job's token {why}: start a new session"));
        let id = self.session_with(|job| job.suffix() == suffix).ok_or_else(|| refuse("is no longer valid"))?;
        let host = name.strip_suffix(suffix).filter(|host| ids::check_name("node", host).is_ok());
        let (Some(host), Some(record), Some(job)) = (host, self.record(id), self.slurm_job(id)) else {
            return Err(refuse("is only for that job's agents"));
        };
        match job.agents.get(name) {
            Some(known) if known == key => return Ok(()),
            None if !job.hosts.is_empty() && job.hosts.iter().all(|listed| listed != host) => {
                return Err(refuse("is only for that job's nodes"));
            }
            None if job.agents.len() < record.agents_due() && !record.is_over() => {}
            _ => return Err(refuse("has been used")),
        }
        let is_last = job.agents.len() + 1 == record.agents_due();
        self.edit_job(id).into_iter().for_each(|job| _ = job.agents.insert(name.into(), key.into()));
        self.put_node(NodeRecord { name: name.into(), key: key.into(), ..NodeRecord::default() });
        if is_last {
            self.poll_soon();
        }
        Ok(())
    }

    /// For a session that comes from the store.
    pub(in crate::cluster) fn recall_job(&mut self, record: &SessionRecord) {
        let Some(job) = record.slurm_job() else { return };
        self.slurm.watched.insert(record.id, Watch::default());
        for (name, key) in job.agents.clone() {
            self.put_node(NodeRecord { name: name.clone(), key, ..NodeRecord::default() });
            self.nodes.entry(name).and_modify(|node| node.is_lost = job.is_over);
        }
    }

    /// The job's agents by rank, once all can take orders.
    pub(super) fn arrived_agents(&self, job: &Job) -> Option<Vec<String>> {
        let names: Vec<_> = job.hosts.iter().map(|host| ids::passing_name(host, job.mark)).collect();
        let is_there = |name: &String| self.link_to(name).is_some_and(|(_, is_reconciled)| is_reconciled);
        (!names.is_empty() && !job.is_over && names.iter().all(is_there)).then_some(names)
    }

    pub(in crate::cluster) fn agent_arrived(&mut self, name: &str) {
        if self.slurm.outage.is_some() && self.config.slurm.login_nodes.iter().any(|login| login == name) {
            self.poll_soon();
        }
        if let Some(id) =
            ids::is_passing(name).then(|| self.session_with(|job| job.agents.contains_key(name))).flatten()
        {
            self.advance(id);
        }
    }

    /// When Slurm ends a job, its programs and agents see only a signal. So what they say of such an end is held until
    /// Slurm has been asked, and gives the true reason. Returns any other status.
    pub(in crate::cluster) fn hold_if_doubtful(&mut self, node: &str, status: Status) -> Option<Status> {
        let owner = self.owner_of(node, status.sandbox.unwrap_or_default()).and_then(|(id, _)| self.record(id));
        let Some(record) = owner.filter(|record| record.slurm.is_some()) else { return Some(status) };
        let ends_session = status.phase() >= Phase::Stopping || !record.request.detach && status.active == 0;
        let may_be_signal = status.ending.as_ref().is_some_and(|ending| match ending.cause() {
            Cause::Exited | Cause::HungUp => ending.exit_code > Some(128),
            cause => cause == Cause::Failed,
        });
        let (id, is_doubtful, now) = (record.id, ends_session && may_be_signal && !record.is_going(), self.now);
        let Some(watch) = self.slurm.watched.get_mut(&id).filter(|watch| is_doubtful || !watch.held.is_empty()) else {
            return Some(status);
        };
        if watch.held.is_empty() {
            watch.held_since = now;
        }
        if watch.held.iter().filter(|(from, _)| from == node).count() < MOST_HELD {
            watch.held.push((node.into(), status));
        }
        self.poll_soon();
        None
    }

    pub(super) fn release_held(&mut self, id: SessionId) {
        let held = self.slurm.watched.get_mut(&id).map(|watch| std::mem::take(&mut watch.held));
        held.into_iter().flatten().for_each(|(node, status)| self.take_in(&node, status));
    }

    /// The session has done with its job. Agents that had a sandbox end by themselves, and the job with them, once
    /// their viewers have the last output.
    pub(in crate::cluster) fn dismiss_job(&mut self, id: SessionId) -> Option<()> {
        self.slurm.watched.remove(&id)?;
        let (until, record) = (self.now + self.config.timeouts.disconnect, self.edit(id)?);
        let job = record.slurm.as_mut()?.job.take()?;
        let has_viewers = !record.parts.is_empty() && !job.is_over;
        self.slurm.parting.insert(job.mark, (job.agents.into_keys().collect(), until));
        if !has_viewers {
            self.forget_agents(job.mark);
        }
        Some(())
    }

    fn forget_agents(&mut self, mark: u64) {
        for name in self.slurm.parting.remove(&mark).into_iter().flat_map(|(names, _)| names) {
            self.drop_connection(&name);
            self.nodes.remove(&name);
        }
        self.slurm.is_unswept = true;
        self.poll_soon();
    }

    /// Gives the last viewers of ended sessions no longer than that.
    pub fn hurry_parting(&mut self, within: Span) {
        let latest = self.now + within;
        self.slurm.parting.values_mut().for_each(|(_, until)| *until = latest.min(*until));
    }

    /// Whether a job that no session has any more may still be running.
    pub fn has_jobs_to_end(&self) -> bool {
        !self.slurm.parting.is_empty() || self.slurm.is_unswept || self.slurm.is_sweeping
    }

    pub(in crate::cluster) fn tick_parting(&mut self) {
        let is_due = |(names, until): &(Vec<String>, _)| {
            self.now >= *until || names.iter().all(|name| self.link_to(name).is_none())
        };
        let due: Vec<_> = self.slurm.parting.iter().filter(|(_, left)| is_due(left)).map(|(mark, _)| *mark).collect();
        due.into_iter().for_each(|mark| self.forget_agents(mark));
    }
}
