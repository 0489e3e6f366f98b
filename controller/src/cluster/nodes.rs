//! The nodes: who may join, who is connected, and who has been silent for too long.

use std::collections::BTreeSet;
use std::sync::Arc;

use berth_proto::api::{self, NodeState, State};
use berth_proto::ids::{self, SessionId};
use berth_proto::units::Time;
use berth_proto::wire::{Code, Error, Register, Welcome, from_agent};

use super::reconcile::Round;
use super::{Cluster, Effect, Message, NodeRecord};

const MOST_CPUS_OR_GPUS: u32 = 65_536;

/// One connection of one agent.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Link {
    pub node: Arc<str>,
    pub number: u64,
}

pub(super) struct Connection {
    pub(super) link: Link,
    since: Time,
    /// The reconciliation that is under way. Until its end nothing else is sent.
    pub(super) round: Option<Round>,
    pub(super) held: Vec<Message>,
    /// When the next reconciliation is due; `None` before the first has ended.
    pub(super) next_round: Option<Time>,
}

pub(super) struct Node {
    record: NodeRecord,
    pub(super) connection: Option<Connection>,
    pub(super) heard: Time,
    pub(super) is_lost: bool,
    /// It has been reconciled since this controller started.
    pub(super) is_acquainted: bool,
    pub(super) sessions: BTreeSet<SessionId>,
    pub(super) orphans: Vec<String>,
}

impl Node {
    pub(super) fn is_removed(&self) -> bool {
        self.record.removed
    }

    fn state(&self) -> NodeState {
        match (&self.connection, &self.record.drain) {
            _ if self.is_lost => NodeState::Lost,
            (None | Some(Connection { next_round: None, .. }), _) => NodeState::Away,
            (_, None) => NodeState::Up,
            (_, Some(_)) if self.sessions.is_empty() => NodeState::Drained,
            (_, Some(_)) => NodeState::Draining,
        }
    }
}

impl Cluster {
    pub(super) fn put_node(&mut self, record: NodeRecord) {
        let name = record.name.clone();
        match self.nodes.get_mut(&name) {
            Some(node) => node.record = record,
            None => {
                let (sessions, orphans) = (BTreeSet::new(), Vec::new());
                let node = Node {
                    record,
                    connection: None,
                    heard: self.now,
                    is_lost: false,
                    is_acquainted: false,
                    sessions,
                    orphans,
                };
                self.nodes.insert(name.clone(), node);
            }
        }
        self.offer(&name);
    }

    fn store_node(&mut self, record: NodeRecord) {
        self.writes.nodes.retain(|earlier| earlier.name != record.name);
        self.writes.nodes.extend((!ids::is_passing(&record.name)).then(|| record.clone()));
        self.put_node(record);
    }

    /// Tells the scheduler how the node stands.
    pub(super) fn offer(&mut self, name: &str) {
        let is_login = self.config.slurm.login_nodes.iter().any(|login| login == name);
        if let Some(node) = self.nodes.get(name).filter(|_| !is_login) {
            self.scheduler.set_node(name, node.record.register.as_ref(), node.state() == NodeState::Up);
            self.may_place = true;
        }
    }

    fn member(&self, name: &str) -> Result<&Node, Error> {
        let found = self.nodes.get(name).filter(|node| !node.record.removed && !ids::is_passing(name));
        found.ok_or_else(|| Code::NotFound.because(format!("there is no node {name:.70?}: `berth nodes` lists them")))
    }

    /// Admits the holder of a join token. It cannot take the place of a node that has another key.
    pub fn join(&mut self, name: &str, key: &str) -> Result<(), Error> {
        match self.member(name) {
            Ok(node) if node.record.key == key => Ok(()),
            Ok(_) => Err(Code::Conflict.because(format!(
                "there already is a node {name}: choose another --name, or `berth node remove {name}`"
            ))),
            Err(_) => {
                self.store_node(NodeRecord { name: name.into(), key: key.into(), ..NodeRecord::default() });
                Ok(())
            }
        }
    }

    /// An agent has shown a certificate for `key`. One that the store does not know, as after a restore, is believed.
    pub fn connect(&mut self, register: Register, key: &str) -> Result<(Link, Welcome), Error> {
        let name = register.node.clone();
        let known = self.nodes.get(&name).map(|node| node.record.clone());
        if known.is_none() && ids::is_passing(&name) {
            return Err(Code::NotFound.because("the session that this job was for has done with it"));
        }
        if known.as_ref().is_some_and(|known| known.removed || known.key != key) {
            return Err(Code::NotFound
                .because(format!("{name} was removed: join again, with a token from `berth node join-token`")));
        }
        if register.cpus.max(register.gpus) > MOST_CPUS_OR_GPUS {
            return Err(Code::Invalid.because("a node has at most 65,536 CPUs and GPUs"));
        }
        self.drop_connection(&name);
        let (known, register) = (known.unwrap_or_default(), Some(Register { instance: 0, ..register }));
        if known.register != register {
            self.store_node(NodeRecord { name: name.clone(), key: key.into(), register, ..known });
        }
        let link = Link { node: name.as_str().into(), number: self.random.u64(..) };
        let was_lost = self.nodes.get(&name).is_some_and(|node| {
            node.sessions.iter().any(|&id| self.record(id).is_some_and(|record| record.state == State::Interrupted))
        });
        self.nodes.entry(name.clone()).and_modify(|node| {
            node.connection = Some(Connection {
                link: link.clone(),
                since: self.now,
                round: None,
                held: Vec::new(),
                next_round: None,
            });
            (node.heard, node.is_lost) = (self.now, false);
        });
        self.query(&name);
        let timeouts = &self.config.timeouts;
        let welcome = Welcome {
            heartbeat_ms: timeouts.heartbeat().0,
            keepalive_ms: timeouts.viewer_keepalive().0,
            disconnect_ms: timeouts.disconnect.0,
            idle_warning_ms: timeouts.idle_warning.0,
            was_lost,
        };
        Ok((link, welcome))
    }

    pub(super) fn connection(&mut self, node: &str) -> Option<&mut Connection> {
        self.nodes.get_mut(node)?.connection.as_mut()
    }

    fn is_current(&mut self, link: &Link) -> bool {
        self.connection(&link.node).is_some_and(|connection| connection.link == *link)
    }

    pub fn disconnect(&mut self, link: &Link) {
        if self.is_current(link) {
            self.drop_connection(&link.node);
            if ids::is_passing(&link.node) {
                self.poll_soon();
            }
        }
    }

    pub(super) fn drop_connection(&mut self, name: &str) {
        self.abandon_round(name);
        let Some(connection) = self.nodes.get_mut(name).and_then(|node| node.connection.take()) else { return };
        self.effects.push(Effect::Disconnect(connection.link));
        self.parts_on(name).into_iter().for_each(|(id, rank)| self.set_status(id, rank, None));
        self.offer(name);
    }

    pub(super) fn parts_on(&self, name: &str) -> Vec<(SessionId, usize)> {
        let sessions = self.nodes.get(name).into_iter().flat_map(|node| &node.sessions);
        sessions.filter_map(|&id| Some((id, self.record(id)?.rank_of(name)?))).collect()
    }

    pub fn hear(&mut self, link: &Link, message: from_agent::Kind) {
        if !self.is_current(link) {
            return;
        }
        self.nodes.get_mut(&*link.node).into_iter().for_each(|node| node.heard = self.now);
        match message {
            from_agent::Kind::Status(status) => self.observe(&link.node, status),
            from_agent::Kind::Report(report) => self.reported(&link.node, report),
            from_agent::Kind::Ack(ack) => self.acknowledged(&link.node, &ack),
            from_agent::Kind::Active(key) => {
                self.owner_of(&link.node, key).into_iter().for_each(|(id, _)| self.touch(id))
            }
            from_agent::Kind::Heartbeat(_) | from_agent::Kind::Answer(_) => {}
        }
    }

    pub(super) fn send(&mut self, node: &str, message: Message) {
        match self.nodes.get_mut(node).and_then(|node| node.connection.as_mut()) {
            Some(Connection { round: Some(_), held, .. }) => held.push(message),
            Some(Connection { link, .. }) => self.effects.push(Effect::Send(link.clone(), message)),
            None => {}
        }
    }

    /// The node's connection, and whether something new may be started over it now.
    pub fn link_to(&self, node: &str) -> Option<(&Link, bool)> {
        let connection = self.nodes.get(node)?.connection.as_ref()?;
        Some((&connection.link, connection.round.is_none()))
    }

    pub fn is_lost(&self, node: &str) -> bool {
        self.nodes.get(node).is_none_or(|node| node.is_lost)
    }

    pub(super) fn tick_nodes(&mut self) {
        let patience = self.config.timeouts.node_lost;
        let is_silent = |node: &Node| !node.is_lost && !node.record.removed && self.now.since(node.heard) >= patience;
        for name in
            self.nodes.iter().filter(|(_, node)| is_silent(node)).map(|(name, _)| name.clone()).collect::<Vec<_>>()
        {
            self.give_up(&name, &format!("the node {name} was lost: it has been silent for {patience}"));
        }
        self.tick_rounds();
    }

    /// Its sessions stay booked, and go on if it comes back with them.
    pub(super) fn give_up(&mut self, name: &str, reason: &str) {
        self.drop_connection(name);
        self.nodes.get_mut(name).into_iter().for_each(|node| node.is_lost = true);
        self.parts_on(name).into_iter().for_each(|(id, _)| self.lose(id, reason.into()));
    }

    pub(super) fn drain(&mut self, name: &str, reason: String) {
        if let Some(node) = self.nodes.get(name).filter(|node| node.record.drain.is_none()) {
            self.store_node(NodeRecord { drain: Some(reason), ..node.record.clone() });
        }
    }

    /// With a reason the node takes no new session; without, it does again.
    pub fn set_drain(&mut self, name: &str, drain: Option<String>) -> Result<(), Error> {
        let record = NodeRecord { drain, ..self.member(name)?.record.clone() };
        self.store_node(record);
        Ok(())
    }

    /// With `force` it goes even while it is connected and has sessions, which fail.
    pub fn remove(&mut self, name: &str) -> Result<(), Error> {
        let node = self.member(name)?;
        let reason = format!("the node {name} was removed");
        self.store_node(NodeRecord { removed: true, register: None, drain: None, ..node.record.clone() });
        self.give_up(name, &reason);
        for (id, _) in self.parts_on(name) {
            if self.record(id).is_some_and(|record| record.state == State::Interrupted) {
                self.stop(id, State::Failed, reason.clone(), None);
            }
        }
        let hopeless = self.scheduler.waiting().filter_map(|(id, demand)| Some((id, self.obstacle(demand)?)));
        // One that has a workspace waits for its owner's word.
        let hopeless = hopeless.filter(|(id, _)| self.record(*id).is_some_and(|record| record.started_at.is_none()));
        for (id, obstacle) in hopeless.collect::<Vec<_>>() {
            self.stop(id, State::Failed, format!("{reason}, and now {obstacle}"), None);
        }
        Ok(())
    }

    pub fn node_view(&self, name: &str) -> Result<api::Node, Error> {
        let node = self.member(name)?;
        let Register { cpus, memory, gpus, labels, enforces, release, .. } =
            node.record.register.clone().unwrap_or_default();
        let (cpus_free, memory_free_bytes, gpus_free) =
            self.scheduler.slot(name).map(|slot| slot.free()).unwrap_or_default();
        Ok(api::Node {
            name: name.into(),
            state: node.state(),
            reason: node.record.drain.clone(),
            cpus,
            cpus_free,
            memory_bytes: memory,
            memory_free_bytes,
            gpus,
            gpus_free,
            labels,
            enforces,
            sessions: node.sessions.len(),
            orphans: node.orphans.clone(),
            release,
            connected_at: node.connection.as_ref().map(|connection| connection.since),
        })
    }

    pub fn node_views(&self) -> Vec<api::Node> {
        self.nodes.keys().filter_map(|name| self.node_view(name).ok()).collect()
    }
}
