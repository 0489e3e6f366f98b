//! Seeded runs against a Slurm that loses answers, ends jobs and goes away, under a controller that crashes.

use std::collections::BTreeMap;
use std::sync::Arc;

use berth_proto::api::{Action, SessionRequest, State};
use berth_proto::config::Config;
use berth_proto::ids::{self, SessionId};
use berth_proto::units::{Span, Time};
use berth_proto::wire::from_agent::Kind as Said;
use berth_proto::wire::status::Phase;
use berth_proto::wire::{
    Keepalive, Register, ReportedSession, SandboxKey, SessionReconcileAck, SessionReport, Status, order, to_agent,
};

use super::super::{Application, Cluster, Effect, Link, Message, SessionRecord, Stored};
use super::{Failure, JobState, Listing};

struct Job {
    session: SessionId,
    listing: Listing,
    link: Option<Link>,
    status: Option<Status>,
}

struct World {
    random: fastrand::Rng,
    now: Time,
    cluster: Cluster,
    store: BTreeMap<SessionId, SessionRecord>,
    jobs: Vec<Job>,
    is_slurm_away: bool,
}

fn config() -> Arc<Config> {
    Config::load(None, &["vcluster.interactive.backend=slurm".into()]).unwrap().into()
}

impl Job {
    fn agent(&self) -> String {
        ids::passing_name("n1", self.listing.mark.unwrap())
    }

    fn answer(&mut self, message: Message) -> Option<Said> {
        let mut enter = |sandbox: Option<SandboxKey>, phase: Phase| {
            Said::Status(self.status.insert(Status { sandbox, phase: phase.into(), ..Status::default() }).clone())
        };
        Some(match message {
            Message::Order(key, order::Kind::Start(_)) => {
                assert_eq!(key.id(), self.session, "a session was placed in another's job");
                enter(Some(key), Phase::Ready)
            }
            Message::Plain(to_agent::Kind::Stop(stop)) => enter(stop.sandbox, Phase::Ended),
            Message::Plain(to_agent::Kind::Query(query)) => {
                let report = |status| ReportedSession { status: Some(status), ..ReportedSession::default() };
                let sessions = self.status.clone().into_iter().map(report).collect();
                Said::Report(SessionReport { round: query.round, sessions, ..SessionReport::default() })
            }
            Message::Plain(to_agent::Kind::Reconcile(verdict)) => {
                Said::Ack(SessionReconcileAck { round: verdict.round, ..SessionReconcileAck::default() })
            }
            _ => return None,
        })
    }
}

impl World {
    fn commit(&mut self) {
        while self.cluster.has_batch() {
            let batch = self.cluster.take_batch();
            assert!(batch.writes.nodes.is_empty(), "a job's agent was stored as a node");
            self.store.extend(batch.writes.sessions.into_iter().map(|record| (record.id, record)));
            for effect in batch.effects {
                let (Effect::Send(link, _) | Effect::Disconnect(link)) = &effect else { continue };
                let Some(job) = self.jobs.iter_mut().find(|job| job.link.as_ref() == Some(link)) else { continue };
                match effect {
                    Effect::Send(link, message) => {
                        job.answer(message).into_iter().for_each(|said| self.cluster.hear(&link, said))
                    }
                    _ => job.link = None,
                }
            }
        }
    }

    fn crash(&mut self) {
        let reread = |record| serde_json::from_value(serde_json::json!(record)).unwrap();
        let live = self.store.values().filter(|record| !record.state.has_ended());
        let live = live.map(|record| (reread(record), BTreeMap::new())).collect();
        let stored = Stored { live, last_session: self.store.len() as u64, ..Stored::default() };
        self.cluster = Cluster::new(config(), stored, self.random.u64(..), self.now);
        self.jobs.iter_mut().for_each(|job| job.link = None);
    }

    fn submit(&mut self) {
        let Some(submission) = self.cluster.begin_submission(String::new()) else { return };
        self.commit();
        let number = self.jobs.len() as u64 + 1;
        let arrives = !self.is_slurm_away && self.random.u8(..5) > 0;
        if arrives {
            let (mark, owner, state) = (Some(submission.mark), submission.owner.clone(), JobState::Waiting);
            let listing = Listing { number, owner, is_ours: true, mark, state, ..Listing::default() };
            self.jobs.push(Job { session: submission.id, listing, link: None, status: None });
        }
        match self.random.u8(..4) {
            0 => self.crash(),
            1.. if !arrives => self.cluster.submitted(&submission, Err(Failure::Unanswered(String::new()))),
            1 => self.cluster.submitted(&submission, Err(Failure::Unanswered(String::new()))),
            _ => self.cluster.submitted(&submission, Ok(number)),
        }
    }

    fn end_job(&mut self, index: usize, state: JobState) {
        let job = &mut self.jobs[index];
        job.listing.state = state;
        job.link.take().into_iter().for_each(|link| self.cluster.disconnect(&link));
    }

    fn poll(&mut self) {
        let asked = self.cluster.begin_poll();
        if self.is_slurm_away {
            return self.cluster.poll_failed(String::new());
        }
        let listings: Vec<_> = self.jobs.iter().map(|job| job.listing.clone()).collect();
        let strays = self.cluster.polled(&asked, &listings);
        self.commit();
        for stray in strays {
            let index = usize::try_from(stray.number).unwrap() - 1;
            let record = &self.store[&self.jobs[index].session];
            let is_its_own = record.slurm_job().is_some_and(|job| Some(job.mark) == self.jobs[index].listing.mark);
            assert!(record.is_going() || !is_its_own, "a job that is in use was cancelled");
            self.end_job(index, JobState::Cancelled);
            self.cluster.job_cancelled(stray.number);
        }
        let at_work = |job: &&Job| job.status.as_ref().is_none_or(|status| status.phase() != Phase::Ended);
        let live = self.jobs.iter().filter(|job| job.listing.state.is_alive()).filter(at_work);
        let mut sessions: Vec<_> = live.map(|job| job.session).collect();
        sessions.sort();
        assert!(sessions.windows(2).all(|pair| pair[0] != pair[1]), "a session has two jobs");
    }

    fn run_agents(&mut self) {
        for job in self.jobs.iter_mut().filter(|job| job.listing.state == JobState::Running) {
            if job.link.is_none() {
                let _ = self.cluster.join_job(&ids::passing_name("", job.listing.mark.unwrap()), &job.agent(), "key");
                let register = Register { node: job.agent(), ..Register::default() };
                job.link = self.cluster.connect(register, "key").ok().map(|(link, _)| link);
            }
            job.link.iter().for_each(|link| self.cluster.hear(link, Said::Heartbeat(Keepalive {})));
        }
    }

    fn second(&mut self) {
        self.now = self.now + Span::seconds(1);
        self.cluster.at(self.now).tick();
        self.submit();
        if self.cluster.next_poll() <= self.now {
            self.poll();
        }
        self.run_agents();
        self.commit();
    }

    fn mishap(&mut self) {
        let record = self.random.choice(self.cluster.records_after(SessionId(0)).cloned().collect::<Vec<_>>());
        let alive = self.jobs.iter().enumerate().filter(|(_, job)| job.listing.state.is_alive());
        let job = self.random.choice(alive.map(|(index, _)| index).collect::<Vec<_>>());
        match (self.random.u8(..40), record, job) {
            (0..3, ..) => {
                let request = SessionRequest { detach: true, ..SessionRequest::default() };
                self.cluster.create(Application { owner: "ada".into(), request, ..Application::default() }).unwrap();
            }
            (3, Some(record), _) => self.cluster.cancel(record.id, "ada"),
            (4..6, Some(record), _) => drop(self.cluster.act(&record, Action::Pause, "ada")),
            (6..9, Some(record), _) => drop(self.cluster.act(&record, Action::Resume, "ada")),
            (9, ..) => self.crash(),
            (10..12, ..) => self.is_slurm_away = self.random.u8(..3) == 0,
            (12, _, Some(index)) => {
                let fates = [JobState::Cancelled, JobState::TimedOut, JobState::Preempted, JobState::NodeFailed];
                let fate = self.random.choice(fates).unwrap();
                self.end_job(index, fate);
            }
            (13..25, _, Some(index)) => {
                let listing = &mut self.jobs[index].listing;
                (listing.state, listing.hosts) = (JobState::Running, vec!["n1".into()]);
            }
            _ => {}
        }
        self.commit();
    }
}

#[test]
fn no_job_is_doubled_or_left_and_no_session_ends_without_cause() {
    let mut started = 0;
    for seed in 0..100 {
        let (random, now) = (fastrand::Rng::with_seed(seed), Time(1 << 40));
        let cluster = Cluster::new(config(), Stored::default(), seed, now);
        let mut world = World { random, now, cluster, store: BTreeMap::new(), jobs: Vec::new(), is_slurm_away: false };
        for _ in 0..200 {
            world.mishap();
            world.second();
        }
        for record in world.store.values().filter(|record| record.state >= State::Stopping) {
            let reason = record.reason.as_deref().unwrap();
            let has_lost_job = |job: &Job| job.session == record.id && !job.listing.state.is_alive();
            assert!(reason.contains("by ada") || world.jobs.iter().any(has_lost_job), "seed {seed}: {reason}");
        }
        world.is_slurm_away = false;
        world.store.keys().for_each(|&id| world.cluster.cancel(id, "ada"));
        (0..130).for_each(|_| world.second());
        assert!(world.store.values().all(|record| record.state.has_ended()), "seed {seed}: a session is stuck");
        assert!(world.jobs.iter().all(|job| !job.listing.state.is_alive()), "seed {seed}: a job is left");
        assert!(world.cluster.nodes.is_empty(), "seed {seed}: an agent is remembered");
        started += world.store.values().filter(|record| record.started_at.is_some()).count();
    }
    assert!(started > 200, "only {started} sessions started");
}
