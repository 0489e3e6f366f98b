//! All of the controller's decisions. It does no I/O and is handed the time: events come in as calls, and `take_batch`
//! gives what is to be stored, and what is to be done once it has been.

mod actions;
mod admission;
mod closing;
mod jobs;
mod nodes;
mod observation;
mod pipeline;
mod placement;
mod progress;
mod reconcile;
mod records;
mod reservations;
mod sandboxes;
mod scheduler;
mod sensitive;
mod slurm;
mod states;
mod tasks;
mod templates;
mod work;
mod workspace;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use berth_proto::api::{self, State};
use berth_proto::config::Config;
use berth_proto::hostlist;
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time};
use berth_proto::wire::{SandboxKey, order, to_agent};

pub use self::actions::Announcement;
pub use self::admission::Application;
pub(crate) use self::admission::check_form;
pub use self::nodes::Link;
use self::nodes::Node;
pub use self::reconcile::Reconciled;
pub use self::records::{
    Duty, Event, Filing, NodeRecord, SessionRecord, Stored, TemplateRecord, Variables, Writes, total_usage,
};
pub(crate) use self::sandboxes::variable_name;
use self::scheduler::Scheduler;
pub use self::slurm::{Failure, JobState, Listing, Stray, Submission};
pub use self::work::Archive;
use self::work::Purpose;
pub use self::workspace::{Errand, Instruction};

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "each lives only until it is sent")]
pub enum Message {
    Plain(to_agent::Kind),
    /// Signed as it is sent.
    Order(SandboxKey, order::Kind),
}

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "most effects are the large one")]
pub enum Effect {
    /// Dropped if that connection has gone: the next reconciliation works out what the agent lacks.
    Send(Link, Message),
    Disconnect(Link),
    Reconciled(Reconciled),
    /// A session has left the queue, after this long.
    Started(Span),
    /// A sandbox on this node is ended on somebody's word.
    Cancelled(String),
    /// This object in storage is no longer used.
    Discard(String),
    /// The session needs this many more nodes in its vcluster.
    Provision(Box<api::Session>, usize),
}

pub struct Batch {
    pub writes: Writes,
    pub effects: Vec<Effect>,
}

#[derive(Default)]
struct Session {
    record: SessionRecord,
    variables: Variables,
    last_active: Time,
    next_check: Time,
    /// When it is next to be advanced, whatever else happens.
    wake: Option<Time>,
}

/// What one user has now.
#[derive(Clone, Copy, Default)]
struct Holdings {
    sessions: u32,
    terminals: u32,
}

pub struct Cluster {
    config: Arc<Config>,
    random: fastrand::Rng,
    now: Time,
    /// Live sessions, and ended ones until they are in a batch.
    sessions: BTreeMap<SessionId, Session>,
    by_key: HashMap<(String, String), SessionId>,
    holdings: HashMap<String, Holdings>,
    /// Sessions whose creator has yet to attach, and when it was last heard.
    attended: BTreeMap<SessionId, Time>,
    timers: BTreeSet<(Time, SessionId)>,
    /// For each vcluster, the sessions that count against `max_active`.
    active: HashMap<String, BTreeSet<SessionId>>,
    /// Have just joined a queue again, and become `pending` unless the next pass places them.
    requeued: Vec<SessionId>,
    templates: templates::Templates,
    claims: HashMap<SessionId, sensitive::Claim>,
    nodes: BTreeMap<String, Node>,
    scheduler: Scheduler,
    slurm: slurm::Desk,
    /// When it was made, and the estimated starts.
    forecast: (Time, HashMap<SessionId, Time>),
    last_session: u64,
    last_event: u64,
    last_tick: Time,
    may_place: bool,
    changed: BTreeSet<SessionId>,
    writes: Writes,
    effects: Vec<Effect>,
}

impl Cluster {
    pub fn new(config: Arc<Config>, stored: Stored, seed: u64, now: Time) -> Self {
        let restricted = config.vcluster.iter().filter(|(_, vcluster)| !vcluster.nodes.is_empty());
        let names =
            |lists: &[String]| lists.iter().flat_map(|list| hostlist::expand(list).unwrap_or_default()).collect();
        let scheduler =
            Scheduler::new(restricted.map(|(name, vcluster)| (name.clone(), names(&vcluster.nodes))).collect());
        let mut cluster = Self {
            config,
            random: fastrand::Rng::with_seed(seed),
            now,
            sessions: BTreeMap::new(),
            by_key: HashMap::new(),
            holdings: HashMap::new(),
            attended: BTreeMap::new(),
            timers: BTreeSet::new(),
            active: HashMap::new(),
            requeued: Vec::new(),
            templates: templates::Templates::new(stored.templates),
            claims: HashMap::new(),
            nodes: BTreeMap::new(),
            scheduler,
            slurm: slurm::Desk::default(),
            forecast: Default::default(),
            last_session: stored.last_session,
            last_event: stored.last_event,
            last_tick: now,
            may_place: false,
            changed: BTreeSet::new(),
            writes: Writes::default(),
            effects: Vec::new(),
        };
        stored.nodes.into_iter().for_each(|record| cluster.put_node(record));
        for (record, variables) in stored.live {
            let id = record.id;
            cluster.insert(record, variables);
            cluster.wake_at(id, now);
        }
        cluster
    }

    /// Sets the time of the calls that follow.
    pub fn at(&mut self, now: Time) -> &mut Self {
        self.now = now;
        self
    }

    fn insert(&mut self, record: SessionRecord, variables: Variables) {
        let id = record.id;
        self.holdings.entry(record.owner.clone()).or_default().sessions += 1;
        self.by_key.extend(record.key.clone().map(|key| ((record.owner.clone(), key), id)));
        self.attended.extend(record.attended.then_some((id, self.now)));
        self.claims.extend(record.viewer.map(|_| (id, sensitive::Claim::since(self.now))));
        self.templates.warm.extend((record.duty == Some(Duty::Warm)).then_some(id));
        self.recall_job(&record);
        if record.slurm.is_none()
            && record.state == State::Pending
            && record.hold.is_empty()
            && record.closing.is_none()
            && record.duty.is_none()
        {
            self.scheduler.enqueue(id, admission::demand_of(&record));
            self.may_place = true;
        }
        self.sessions.insert(id, Session { record, variables, last_active: self.now, ..Session::default() });
        self.book(id);
    }

    /// For a change that is to be stored.
    fn edit(&mut self, id: SessionId) -> Option<&mut SessionRecord> {
        let session = self.sessions.get_mut(&id)?;
        self.changed.insert(id);
        Some(&mut session.record)
    }

    fn wake_at(&mut self, id: SessionId, at: Time) {
        if let Some(session) = self.sessions.get_mut(&id).filter(|session| session.wake.is_none_or(|wake| at < wake)) {
            session.wake.replace(at).into_iter().for_each(|later| _ = self.timers.remove(&(later, id)));
            self.timers.insert((at, id));
        }
    }

    /// Whether `at` has come. If not, the session is advanced when it does.
    fn has_come(&mut self, id: SessionId, at: Time) -> bool {
        if at > self.now {
            self.wake_at(id, at);
        }
        at <= self.now
    }

    /// The only place where a state changes, each time with its event.
    fn transition(&mut self, id: SessionId, state: State, reason: Option<String>) {
        let Some(Session { record, .. }) = self.sessions.get_mut(&id) else { return };
        if !states::successors(record.state).contains(&state) {
            debug_assert!(false, "session {id} cannot go from {} to {state}", record.state);
            return tracing::error!(session = id.0, from = %record.state, to = %state, "transition_refused");
        }
        // Users know a job's nodes by Slurm's names.
        let suffix = record.slurm_job().map(slurm::Job::suffix);
        let reason = reason.map(|reason| suffix.map_or(reason.clone(), |suffix| reason.replace(&suffix, "")));
        (record.state, record.reason) = (state, reason);
        self.log(id, None, None);
    }

    /// Without a topic, the event tells the session's present state.
    fn log(&mut self, id: SessionId, topic: Option<String>, detail: Option<String>) {
        let Some(Session { record, .. }) = self.sessions.get(&id) else { return };
        self.last_event += 1;
        let reason = if topic.is_some() { detail } else { record.reason.clone() };
        self.writes.events.push(Event {
            id: self.last_event,
            session: id,
            at: self.now,
            state: record.state,
            reason,
            topic,
            user: None,
        });
        self.changed.insert(id);
    }

    /// When `run_timers` is next to be called.
    pub fn next_timer(&self) -> Option<Time> {
        self.timers.first().map(|(at, _)| *at)
    }

    pub fn run_timers(&mut self) {
        let due: Vec<_> = self.timers.extract_if(..=(self.now, SessionId(u64::MAX)), |_| true).collect();
        for (_, id) in due {
            self.sessions.entry(id).and_modify(|session| session.wake = None);
            self.advance(id);
        }
    }

    /// How often `tick` is to be called.
    pub fn tick_interval(&self) -> Span {
        Span(self.config.timeouts.heartbeat().0 / 2)
    }

    pub fn tick(&mut self) {
        // Silence that the controller slept through is nobody's fault but its own.
        if self.now.since(self.last_tick).0 > 4 * self.tick_interval().0 {
            self.nodes.values_mut().for_each(|node| node.heard = self.now);
            self.attended.values_mut().for_each(|heard| *heard = self.now);
        }
        self.last_tick = self.now;
        self.tick_nodes();
        self.tick_sessions();
        self.tick_parting();
        self.run_timers();
        self.keep_warm();
        // Every event that frees something asks for a pass by itself; this is the net below them.
        self.may_place = true;
    }

    pub fn has_batch(&self) -> bool {
        self.may_place
            || !self.changed.is_empty()
            || !self.writes.nodes.is_empty()
            || !self.writes.templates.is_empty()
            || !self.writes.sessions.is_empty()
            || !self.writes.events.is_empty()
            || !self.effects.is_empty()
    }

    pub fn take_batch(&mut self) -> Batch {
        if std::mem::take(&mut self.may_place) {
            self.place();
        }
        for id in std::mem::take(&mut self.changed) {
            self.sessions.entry(id).and_modify(|session| session.record.revision += 1);
            let has_ended = self.record(id).is_some_and(|record| record.state.has_ended());
            let record = if has_ended {
                self.sessions.remove(&id).map(|session| session.record)
            } else {
                self.record(id).cloned()
            };
            self.writes.sessions.extend(record);
        }
        Batch { writes: std::mem::take(&mut self.writes), effects: std::mem::take(&mut self.effects) }
    }

    pub fn last_event(&self) -> u64 {
        self.last_event
    }

    pub fn record(&self, id: SessionId) -> Option<&SessionRecord> {
        self.sessions.get(&id).map(|session| &session.record)
    }

    /// Live sessions, by id.
    pub fn records_after(&self, after: SessionId) -> impl Iterator<Item = &SessionRecord> {
        self.sessions
            .range(after..)
            .map(|(_, session)| &session.record)
            .filter(move |record| record.id > after && !record.state.has_ended())
    }

    pub fn view(&mut self, id: SessionId) -> Option<api::Session> {
        let record = self.record(id)?;
        let mut view = record.view();
        self.describe_wait(&mut view);
        if let Some((position, reason)) = self.scheduler.standing(&record.vcluster, record.request.class, id) {
            if self.now.since(self.forecast.0) >= Span::seconds(1)
                || position <= 10 && self.forecast.0 <= view.created_at
            {
                self.forecast = (self.now + Span(1), self.scheduler.forecast(self.now));
            }
            view.reason = Some(view.reason.map_or(reason.into(), |earlier| format!("{earlier}; {reason}")));
            view.queue = Some(api::Queue { position, estimated_start: self.forecast.1.get(&id).copied() });
        }
        Some(view)
    }
}
