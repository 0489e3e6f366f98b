//! All of the controller's decisions. It does no I/O and is handed the time: events come in as calls, and `take_batch`
//! gives what is to be stored, and what is to be done once it has been.

mod admission;
mod nodes;
mod progress;
mod reconcile;
mod records;
mod scheduler;
mod sensitive;
mod states;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use berth_proto::api::{self, State};
use berth_proto::config::Config;
use berth_proto::hostlist;
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time};
use berth_proto::wire::{SandboxKey, order, to_agent};

pub use self::admission::Application;
pub use self::nodes::Link;
use self::nodes::Node;
pub use self::reconcile::Reconciled;
pub use self::records::{Event, Filing, NodeRecord, SessionRecord, Stored, Variables, Writes, total_usage};
use self::scheduler::Scheduler;

#[derive(Debug)]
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
}

pub struct Batch {
    pub writes: Writes,
    pub effects: Vec<Effect>,
}

struct Session {
    record: SessionRecord,
    variables: Variables,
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
    interrupted: BTreeSet<SessionId>,
    claims: HashMap<SessionId, sensitive::Claim>,
    nodes: BTreeMap<String, Node>,
    scheduler: Scheduler,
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
            interrupted: BTreeSet::new(),
            claims: HashMap::new(),
            nodes: BTreeMap::new(),
            scheduler,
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
        stored.live.into_iter().for_each(|(record, variables)| cluster.insert(Session { record, variables }));
        cluster
    }

    /// Sets the time of the calls that follow.
    pub fn at(&mut self, now: Time) -> &mut Self {
        self.now = now;
        self
    }

    fn insert(&mut self, session: Session) {
        let record = &session.record;
        self.holdings.entry(record.owner.clone()).or_default().sessions += 1;
        self.by_key.extend(record.key.clone().map(|key| ((record.owner.clone(), key), record.id)));
        self.attended.extend(record.attended.then_some((record.id, self.now)));
        self.interrupted.extend((record.state == State::Interrupted).then_some(record.id));
        self.claims.extend(record.viewer.map(|_| (record.id, sensitive::Claim::since(self.now))));
        if record.state == State::Pending {
            self.scheduler.enqueue(record.id, admission::demand_of(record));
            self.may_place = true;
        }
        for part in record.parts.iter().filter(|part| !part.gone) {
            self.scheduler.book(&part.booking);
        }
        for node in record.nodes() {
            self.nodes.entry(node).and_modify(|node| _ = node.sessions.insert(record.id));
        }
        self.sessions.insert(record.id, session);
    }

    /// The only place where a state changes, each time with its event.
    fn transition(&mut self, id: SessionId, state: State, reason: Option<String>) {
        let Some(Session { record, .. }) = self.sessions.get_mut(&id) else { return };
        if !states::successors(record.state).contains(&state) {
            debug_assert!(false, "session {id} cannot go from {} to {state}", record.state);
            return tracing::error!(session = id.0, from = %record.state, to = %state, "transition_refused");
        }
        (record.state, record.reason) = (state, reason);
        if state == State::Interrupted {
            self.interrupted.insert(id)
        } else {
            self.interrupted.remove(&id)
        };
        self.log_state(id);
    }

    fn log_state(&mut self, id: SessionId) {
        let Some(Session { record, .. }) = self.sessions.get(&id) else { return };
        self.last_event += 1;
        self.writes.events.push(Event {
            id: self.last_event,
            session: id,
            at: self.now,
            state: record.state,
            reason: record.reason.clone(),
            audit: None,
        });
        self.changed.insert(id);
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
        // Every event that frees something asks for a pass by itself; this is the net below them.
        self.may_place = true;
    }

    pub fn has_batch(&self) -> bool {
        self.may_place
            || !self.changed.is_empty()
            || !self.writes.nodes.is_empty()
            || !self.writes.events.is_empty()
            || !self.effects.is_empty()
    }

    pub fn take_batch(&mut self) -> Batch {
        if std::mem::take(&mut self.may_place) {
            self.scheduler.pass().into_iter().for_each(|(id, _, bookings)| self.start(id, bookings));
        }
        for id in std::mem::take(&mut self.changed) {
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
        if let Some((position, reason)) = self.scheduler.standing(&record.vcluster, id) {
            if self.now.since(self.forecast.0) >= Span::seconds(1)
                || position <= 10 && self.forecast.0 <= view.created_at
            {
                self.forecast = (self.now + Span(1), self.scheduler.forecast(self.expected_ends(), self.now));
            }
            view.reason = Some(reason.into());
            view.queue = Some(api::Queue { position, estimated_start: self.forecast.1.get(&id).copied() });
        }
        Some(view)
    }

    fn expected_ends(&self) -> BTreeMap<(Time, SessionId), Vec<scheduler::Booking>> {
        let ends = self.records_after(SessionId(0)).filter_map(|record| {
            let end = if record.state == State::Stopping { self.now } else { record.deadline()? };
            Some((
                (end, record.id),
                record.parts.iter().filter(|part| !part.gone).map(|part| part.booking.clone()).collect(),
            ))
        });
        ends.collect()
    }
}
