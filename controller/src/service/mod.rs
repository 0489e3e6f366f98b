//! The service layer: joins the cluster's decisions to the store and to the agents' connections. Changes gather while
//! one transaction is written and go together in the next; nothing that follows from a change happens before it is stored.

mod access;
mod announcements;
mod calls;
mod downloads;
mod evidence;
mod images;
mod lists;
mod routes;
mod slurm;
mod tickets;
mod upkeep;
mod uploads;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use berth_proto::api::{NodeState, State};
use berth_proto::config::Config;
use berth_proto::ids::{self, SessionId};
use berth_proto::units::Time;
use berth_proto::wire::{Answer, Code, Error, ToAgent, question, to_agent};
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tracing::{error, info};

pub(crate) use self::access::{Caller, Proof};
pub(crate) use self::announcements::OutsideEvent;
pub(crate) use self::routes::{Claim, Route};
use crate::authority::Authority;
use crate::cluster::{Batch, Cluster, Effect, Link, Message, Stored};
use crate::logs::Logs;
use crate::metrics::Metrics;
use crate::peers::Peers;
use crate::recording::Recordings;
use crate::storage::Storage;
use crate::store::{Change, Store, Writer};
use crate::tokens::Tokens;

const STORE_PATIENCE: Duration = Duration::from_secs(10);

/// A connected agent.
pub(crate) struct Agent {
    pub(crate) connection: quinn::Connection,
    pub(crate) outbox: mpsc::UnboundedSender<ToAgent>,
    pub(crate) instance: u64,
    pub(crate) questions: HashMap<u64, oneshot::Sender<Answer>>,
}

pub(crate) struct Shared {
    pub(crate) cluster: Cluster,
    pub(crate) tokens: Tokens,
    pub(crate) agents: HashMap<Link, Agent>,
    /// Each is dropped at the next change of its session.
    watchers: HashMap<SessionId, watch::Sender<()>>,
    /// Open streams to terminals, by user.
    viewers: HashMap<String, u32>,
    tickets: tickets::Tickets,
    failures: access::Failures,
    /// Not yet stored.
    pub(crate) changes: Vec<Change>,
    batches_taken: u64,
    /// Why the store takes no writes, while it does not.
    store_failure: Option<String>,
    /// Why a shared database cannot be reached, while it cannot. This is known before any write has failed.
    outage: Option<String>,
}

pub(crate) struct Service {
    pub(crate) config: Arc<Config>,
    pub(crate) authority: Arc<Authority>,
    pub(crate) metrics: Metrics,
    pub(crate) store: Store,
    pub(crate) recordings: Recordings,
    logs: Logs,
    pub(crate) storage: Storage,
    pub(crate) peers: Peers,
    /// The account that the controller runs as.
    own_user: String,
    address: std::net::SocketAddr,
    shared: Mutex<Shared>,
    has_work: Notify,
    batches_stored: watch::Sender<u64>,
    announcing: tokio::sync::Mutex<()>,
}

pub(crate) fn internal(error: impl std::fmt::Display) -> Error {
    error!(error = format!("{error:#}"), "call_failed");
    Code::Internal.because(format!("the controller failed: {error:#}"))
}

impl Service {
    /// It knows nothing of the cluster until `load`.
    pub(crate) fn new(
        config: Config,
        authority: Arc<Authority>,
        (store, peers): (Store, Peers),
        address: std::net::SocketAddr,
        shared_dir: &std::path::Path,
    ) -> anyhow::Result<Self> {
        let config = Arc::new(config);
        let shared = Shared {
            cluster: Cluster::new(config.clone(), Stored::default(), ids::random_id(), Time::now()),
            tokens: Tokens::new(Vec::new()),
            agents: HashMap::new(),
            watchers: HashMap::new(),
            viewers: HashMap::new(),
            tickets: tickets::Tickets::default(),
            failures: access::Failures::default(),
            changes: Vec::new(),
            batches_taken: 0,
            store_failure: None,
            outage: None,
        };
        let (metrics, own_user) = (Metrics::new()?, access::user_name(rustix::process::geteuid().as_raw())?);
        let (shared, has_work, batches_stored) = (Mutex::new(shared), Notify::new(), watch::Sender::new(0));
        let storage = Storage::open(config.storage.url.as_deref(), shared_dir)?;
        let (logs, recordings) = (Logs::open(shared_dir, config.limits.log)?, Recordings::open(shared_dir)?);
        Ok(Self {
            config,
            authority,
            metrics,
            store,
            recordings,
            logs,
            storage,
            peers,
            own_user,
            address,
            shared,
            has_work,
            batches_stored,
            announcing: Default::default(),
        })
    }

    pub(crate) async fn load(&self, writer: &mut Writer) -> anyhow::Result<()> {
        let (stored, tokens) = writer.load().await?;
        let mut shared = self.lock();
        shared.cluster = Cluster::new(self.config.clone(), stored, ids::random_id(), Time::now());
        (shared.tokens, shared.changes) = (Tokens::new(tokens), Vec::new());
        self.has_work.notify_one();
        Ok(())
    }

    pub(crate) fn note_outage(&self, failure: Option<&anyhow::Error>) {
        match (std::mem::replace(&mut self.lock().outage, failure.map(ToString::to_string)), failure) {
            (None, Some(failure)) => error!(%failure, "store_unreachable"),
            (Some(_), None) => info!("store_reachable"),
            _ => {}
        }
    }

    /// Shows that this controller still leads, before it does something that nothing stored stands behind.
    pub(crate) async fn confirm_lead(&self) -> Result<(), Error> {
        self.apply(|shared| shared.changes.push(Change::Fence)).await
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        let mut shared = self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        shared.cluster.at(Time::now());
        shared
    }

    /// Looks at or changes the state. A change is stored soon; `stored` waits for that.
    pub(crate) fn with<T>(&self, act: impl FnOnce(&mut Shared) -> T) -> T {
        let mut shared = self.lock();
        let result = act(&mut shared);
        if shared.has_batch() {
            self.has_work.notify_one();
        }
        result
    }

    /// Waits until every change so far is on disk.
    pub(crate) async fn stored(&self) -> Result<(), Error> {
        let wanted = self.with(|shared| shared.batches_taken + u64::from(shared.has_batch()));
        let mut stored = self.batches_stored.subscribe();
        if let Some(why) = self.lock().outage.as_deref().filter(|_| *stored.borrow() < wanted) {
            return Err(store_failure(why));
        }
        let waited = tokio::time::timeout(STORE_PATIENCE, stored.wait_for(|&count| count >= wanted)).await.map(drop);
        waited.map_err(|_| store_failure(self.lock().failure().unwrap_or("it does not answer")))
    }

    /// As `change`, for one that cannot be refused.
    pub(crate) async fn apply<T>(&self, act: impl FnOnce(&mut Shared) -> T) -> Result<T, Error> {
        self.change(|shared| Ok(act(shared))).await
    }

    /// Makes a change, and returns once it is on disk.
    pub(crate) async fn change<T>(&self, act: impl FnOnce(&mut Shared) -> Result<T, Error>) -> Result<T, Error> {
        let result = self.with(|shared| match shared.failure() {
            Some(why) => Err(store_failure(why)),
            None => act(shared),
        })?;
        self.stored().await.map(|()| result)
    }

    pub(crate) async fn keep_storing(self: &Arc<Self>, mut writer: Writer) {
        loop {
            self.has_work.notified().await;
            let timer = self.metrics.batch_time.start_timer();
            let (Batch { writes, effects }, mut changes, number) = {
                let mut shared = self.lock();
                shared.batches_taken += 1;
                let mut changes = std::mem::take(&mut shared.changes);
                changes.append(&mut shared.tokens.changes);
                (shared.cluster.take_batch(), changes, shared.batches_taken)
            };
            drop(timer);
            // A deposed leader would order its agents to kill what it does not know, which takes no write.
            if writer.epoch.is_some() && !effects.is_empty() {
                changes.push(Change::Fence);
            }
            while let Err(failure) = writer.commit(&writes, &changes).await {
                if self.lock().store_failure.replace(failure.to_string()).is_none() {
                    error!(%failure, "store_failed");
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            self.with(|shared| {
                shared.store_failure = None;
                writes.sessions.iter().for_each(|record| drop(shared.watchers.remove(&record.id)));
                effects.into_iter().for_each(|effect| self.carry_out(shared, effect));
            });
            for event in &writes.events {
                let (session, reason) = (event.session.0, event.reason.as_deref());
                if let Some(user) = &event.user {
                    info!(
                        session,
                        action = event.topic.as_deref().map(|topic| topic.trim_start_matches("audit.")),
                        user,
                        reason,
                        "session_audit"
                    );
                } else if event.topic.is_none()
                    && (matches!(event.state, State::Pending | State::Paused | State::Interrupted)
                        || event.state.has_ended())
                {
                    info!(session, state = %event.state, reason, "session_changed");
                }
            }
            self.batches_stored.send_replace(number);
        }
    }

    pub(crate) async fn keep_time(&self) {
        let (interval, mut batches) = (self.lock().cluster.tick_interval().duration(), self.batches_stored.subscribe());
        let mut ticks = tokio::time::interval_at(tokio::time::Instant::now() + interval, interval);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let next = self.lock().cluster.next_timer().map_or(interval, |at| at.since(Time::now()).duration());
            tokio::select! {
                _ = ticks.tick() => self.with(|shared| shared.cluster.tick()),
                () = tokio::time::sleep(next.min(2 * interval)) => self.with(|shared| shared.cluster.run_timers()),
                // A change may have set an earlier timer.
                _ = batches.changed() => {}
            }
        }
    }

    /// Returns once there is an event with a higher id, which may have yet to be stored.
    pub(crate) async fn events_beyond(&self, id: u64) {
        let is_there = |shared: &mut Shared| (shared.cluster.last_event() > id).then_some(());
        while self.wait_for(Duration::from_secs(3600), is_there).await.is_none() {}
    }

    fn carry_out(self: &Arc<Self>, shared: &mut Shared, effect: Effect) {
        match effect {
            Effect::Send(link, message) => {
                let Some(agent) = shared.agents.get(&link) else { return };
                let message = match message {
                    Message::Plain(message) => message,
                    Message::Order(key, order) => to_agent::Kind::Grant(self.authority.grants.sign(
                        &link.node,
                        agent.instance,
                        key,
                        order,
                        Time::now(),
                    )),
                };
                let _ = agent.outbox.send(message.into());
            }
            Effect::Disconnect(link) => {
                shared.agents.remove(&link).into_iter().for_each(|agent| agent.connection.close(0u32.into(), b""))
            }
            Effect::Discard(object) => {
                let storage = self.storage.clone();
                tokio::spawn(async move { storage.discard(&object).await });
            }
            Effect::Provision(session, nodes) => drop(tokio::spawn(self.clone().provision(session, nodes))),
            Effect::Reconciled(round) => self.metrics.reconciled(&round),
            Effect::Started(waited) => self.metrics.queue_wait.observe(waited.duration().as_secs_f64()),
            Effect::Cancelled(node) => self.metrics.killed.with_label_values(&[node.as_str(), "manual"]).inc(),
        }
    }

    /// The answer fails if the agent's connection ends first.
    fn ask(&self, node: &str, kind: question::Kind) -> Option<oneshot::Receiver<Answer>> {
        let mut shared = self.lock();
        let (agent, id, (sender, answer)) = (shared.agent(node)?, ids::random_id(), oneshot::channel());
        agent.questions.retain(|_, asker| !asker.is_closed());
        agent.questions.insert(id, sender);
        agent
            .outbox
            .send(to_agent::Kind::Question(berth_proto::wire::Question { id, kind: Some(kind) }).into())
            .ok()?;
        Some(answer)
    }

    /// Looks again after every batch, until `look` finds something or the time is up.
    async fn wait_for<T>(&self, patience: Duration, mut look: impl FnMut(&mut Shared) -> Option<T>) -> Option<T> {
        let (mut batches, deadline) = (self.batches_stored.subscribe(), tokio::time::Instant::now() + patience);
        loop {
            if let Some(found) = self.with(&mut look) {
                return Some(found);
            }
            tokio::time::timeout_at(deadline, batches.changed()).await.ok()?.ok()?;
        }
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.lock().failure().is_none()
    }

    pub(crate) fn metrics_text(&self) -> String {
        let (Metrics { sessions, nodes, terminals, round_trip, .. }, shared) = (&self.metrics, self.lock());
        self.metrics.store_failing.set(shared.failure().is_some().into());
        self.metrics.leader.set(self.peers.is_leader().into());
        if !self.peers.is_leader() {
            return self.metrics.text();
        }
        terminals.reset();
        round_trip.reset();
        State::ALL
            .iter()
            .filter(|state| !state.has_ended())
            .for_each(|state| sessions.with_label_values(&[state.word()]).set(0.));
        NodeState::ALL.iter().for_each(|state| nodes.with_label_values(&[state.word()]).set(0.));
        for node in shared.cluster.node_views() {
            nodes.with_label_values(&[node.state.word()]).inc();
            terminals.with_label_values(&[&node.name]).set(0.);
        }
        for record in shared.cluster.records_after(SessionId(0)) {
            sessions.with_label_values(&[record.state.word()]).inc();
            for part in &record.parts {
                terminals
                    .with_label_values(&[&part.booking.node])
                    .add(part.status.as_ref().map_or(0, |status| status.active).into());
            }
        }
        for (link, agent) in &shared.agents {
            round_trip.with_label_values(&[&*link.node]).set(agent.connection.rtt().as_secs_f64());
        }
        self.metrics.text()
    }
}

pub(crate) fn unreadable(why: anyhow::Error) -> Error {
    if !why.is::<serde_json::Error>() {
        return Code::Unavailable
            .because(format!("the controller cannot read its database ({why}); open terminals go on"));
    }
    internal(why)
}

fn store_failure(why: &str) -> Error {
    Code::Unavailable.because(format!("the controller cannot write to its database ({why}); open terminals go on"))
}

impl Shared {
    fn failure(&self) -> Option<&str> {
        self.outage.as_deref().or(self.store_failure.as_deref())
    }

    fn has_batch(&self) -> bool {
        self.cluster.has_batch() || !self.tokens.changes.is_empty() || !self.changes.is_empty()
    }

    pub(crate) fn agent(&mut self, node: &str) -> Option<&mut Agent> {
        self.agents.get_mut(self.cluster.link_to(node)?.0)
    }
}
