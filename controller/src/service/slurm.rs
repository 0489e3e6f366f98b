//! The duty that talks to Slurm. It does one thing at a time, so no poll overlaps a submission, and slurmctld has at
//! most one request of it to answer.

use std::process::Stdio;
use std::time::Duration;

use berth_proto::config::Backend;
use berth_proto::ids;
use berth_proto::token::Token;
use berth_proto::units::{Span, Time, Walltime};
use berth_proto::wire::{Answer, Code, Error, Join, SandboxKey, SlurmCommand, SlurmResult, order, to_agent};
use tokio::io::AsyncWriteExt;
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::{Service, Shared, internal};
use crate::cluster::{Failure, Listing, SessionRecord, Stray};
use crate::slurm::{self, Site};

/// How often the duty looks whether a poll has come due.
const GLANCE: Duration = Duration::from_millis(100);
/// Between two polls.
const MOST_SUBMISSIONS: usize = 20;
/// How long a controller that is to stop waits for the viewers of ended sessions, and then for their jobs.
const LAST_VIEWERS: Span = Span::seconds(3);
const LAST_JOBS: Duration = Duration::from_secs(8);

fn unanswered(why: impl std::fmt::Display) -> SlurmResult {
    SlurmResult { errors: why.to_string(), ..SlurmResult::default() }
}

async fn run_here(command: &SlurmCommand) -> SlurmResult {
    let mut process = tokio::process::Command::from(command.prepare());
    process.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    let mut child = match process.spawn() {
        Ok(child) => child,
        Err(error) => return command.not_run(error),
    };
    if let Some(mut input) = child.stdin.take() {
        // A command that ends without reading it says why.
        let _ = input.write_all(command.input.as_bytes()).await;
    }
    child.wait_with_output().await.map_or_else(unanswered, Into::into)
}

impl Service {
    pub(crate) async fn keep_up_with_slurm(&self) {
        if self.config.vcluster.values().all(|vcluster| vcluster.backend != Backend::Slurm) {
            return std::future::pending().await;
        }
        let site = match Site::new(&self.config, &self.authority.pin, self.address) {
            Ok(site) => site,
            Err(error) => return drop(internal(error)),
        };
        let is_poll_due = |shared: &mut Shared| shared.cluster.next_poll() <= Time::now();
        loop {
            let has_work = |shared: &mut Shared| is_poll_due(shared) || shared.cluster.next_submission().is_some();
            while self.wait_for(GLANCE, |shared| has_work(shared).then_some(())).await.is_none() {}
            for _ in 0..MOST_SUBMISSIONS {
                if self.submit_next(&site).await.is_none() {
                    break;
                }
            }
            if self.with(is_poll_due) {
                self.poll(&site).await;
            }
        }
    }

    async fn submit_next(&self, site: &Site) -> Option<()> {
        let token = Token::new(self.authority.pin, Some(self.authority.grants.public_key()));
        let submission = self.with(|shared| shared.cluster.begin_submission(token.hash()))?;
        while self.stored().await.is_err() {
            tokio::time::sleep(GLANCE).await;
        }
        let answer = self.run_slurm(site.submit(&submission, &token.reveal())).await;
        let result = answer.and_then(|output| slurm::job_number(&output));
        info!(session = submission.id.0, ?result, "slurm_submitted");
        self.with(|shared| shared.cluster.submitted(&submission, result));
        Some(())
    }

    async fn list_jobs(&self, site: &Site, guests: &[u64]) -> Result<Vec<Listing>, Failure> {
        let mut listings = slurm::listings(&self.run_slurm(site.list(&[])).await?, &site.job_name)?;
        if !guests.is_empty() {
            listings.extend(slurm::listings(&self.run_slurm(site.list(guests)).await?, &site.job_name)?);
        }
        Ok(listings)
    }

    async fn poll(&self, site: &Site) {
        let guests = self.with(|shared| shared.cluster.begin_poll());
        match self.list_jobs(site, &guests).await {
            Ok(listings) => self.cancel_jobs(site, self.with(|shared| shared.cluster.polled(&guests, &listings))).await,
            Err(Failure::Refused(why) | Failure::Unanswered(why)) => {
                warn!(why, "slurm_unreachable");
                self.with(|shared| shared.cluster.poll_failed(why));
            }
        }
        self.with(|shared| shared.cluster.end_poll());
    }

    /// Before the controller stops. The job of a session that has just ended would otherwise hold its nodes until a
    /// controller runs again.
    pub(crate) async fn see_jobs_out(&self) {
        self.with(|shared| shared.cluster.hurry_parting(LAST_VIEWERS));
        let is_done = |shared: &mut Shared| (!shared.cluster.has_jobs_to_end()).then_some(());
        let waiting = async { while self.wait_for(GLANCE, is_done).await.is_none() {} };
        if tokio::time::timeout(LAST_JOBS, waiting).await.is_err() {
            warn!("slurm_jobs_left");
        }
    }

    async fn cancel_jobs(&self, site: &Site, mut strays: Vec<Stray>) {
        strays.retain(|stray| self.may_act_for(&stray.owner));
        // A deposed leader would take its successor's jobs for strays.
        if strays.is_empty() || self.confirm_lead().await.is_err() {
            return;
        }
        for stray in strays {
            let result = self.run_slurm(site.cancel(&stray)).await;
            info!(job = stray.number, ?result, "slurm_cancelled");
            match result {
                Ok(_) => self.with(|shared| shared.cluster.job_cancelled(stray.number)),
                Err(Failure::Refused(_)) => {}
                Err(Failure::Unanswered(_)) => return,
            }
        }
    }

    fn may_act_for(&self, user: &str) -> bool {
        user.is_empty() || user == self.own_user || !self.config.slurm.login_nodes.is_empty()
    }

    async fn run_slurm(&self, command: SlurmCommand) -> Result<String, Failure> {
        if !self.may_act_for(&command.user) {
            let own = &self.own_user;
            return Err(Failure::Refused(format!("this controller submits only as {own}: set slurm.login_nodes")));
        }
        let running = async {
            if self.config.slurm.login_nodes.is_empty() {
                return run_here(&command).await;
            }
            let Some(answer) = self.with(|shared| self.order_command(shared, &command)) else {
                return unanswered("no agent of slurm.login_nodes is connected");
            };
            let result = answer.await.ok().and_then(|answer| answer.slurm);
            result.unwrap_or_else(|| unanswered("the login node's agent went away"))
        };
        let result = tokio::time::timeout(SlurmCommand::PATIENCE, running).await;
        slurm::output_of(result.unwrap_or_else(|_| unanswered("its command did not end in a minute")))
    }

    fn order_command(&self, shared: &mut Shared, command: &SlurmCommand) -> Option<oneshot::Receiver<Answer>> {
        let node = self.config.slurm.login_nodes.iter().find(|node| shared.cluster.link_to(node).is_some())?;
        let (agent, (sender, answer)) = (shared.agent(node)?, oneshot::channel());
        let order = order::Kind::Slurm(command.clone());
        let grant = self.authority.grants.sign(node, agent.instance, SandboxKey::default(), order, Time::now());
        agent.questions.retain(|_, asker| !asker.is_closed());
        agent.questions.insert(command.id, sender);
        agent.outbox.send(to_agent::Kind::Grant(grant).into()).ok().map(|()| answer)
    }

    /// Where the session has a job of berth's, Slurm decides.
    pub(super) async fn extend(&self, record: &SessionRecord, by: Walltime) -> Result<(), Error> {
        let id = record.id;
        let Some((number, limit)) = self.with(|shared| shared.cluster.slurm_extension(id, by))? else {
            return self.change(|shared| shared.cluster.extend(id, by)).await;
        };
        match self.run_slurm(slurm::set_limit(&record.owner, number, limit)).await {
            Ok(_) => self.change(|shared| Ok(_ = shared.cluster.slurm_limit_changed(id, number, limit))).await,
            Err(Failure::Refused(words)) => Err(Code::Forbidden
                .because(format!("Slurm refused to extend job {number}: {words}; ask one of Slurm's operators"))),
            Err(Failure::Unanswered(why)) => Err(Code::Conflict
                .because(format!("Slurm does not answer ({why}): see `berth show {id}` before you try again"))),
        }
    }

    /// Returns the certificate of an agent that a job has brought.
    pub(super) async fn join_job(&self, suffix: &str, Join { node, public_key }: Join) -> Result<Vec<u8>, Error> {
        if public_key.len() != 65 {
            return Err(Code::Invalid.because("the node's key is not a P-256 point"));
        }
        self.change(|shared| shared.cluster.join_job(suffix, &node, &ids::hex(&ids::sha256(&public_key)))).await?;
        self.authority.certify_node(&node, &public_key).map_err(internal)
    }
}
