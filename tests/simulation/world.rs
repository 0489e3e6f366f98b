//! Joins the controller, its store and the nodes. Each method is one step that can happen, in any order with the others.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use berth_controller::cluster::{Application, Batch, Cluster, Effect, Message, Reconciled, SessionRecord};
use berth_proto::api::SessionRequest;
use berth_proto::config::Config;
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time};
use berth_proto::wire::{Register, from_agent, to_agent};

use crate::node::{Node, Wire};
use crate::store::Store;
use crate::truth::Truth;

pub(crate) const CPUS: u32 = 4;
pub(crate) const PORTS: u32 = 3;

struct Controller {
    cluster: Cluster,
    /// New sessions that are in no batch yet.
    created: Vec<SessionId>,
    /// The transaction that is being written, and the sessions that are acknowledged after it.
    writing: Option<(Batch, Vec<SessionId>)>,
}

pub(crate) struct World {
    pub(crate) now: Time,
    pub(crate) random: fastrand::Rng,
    pub(crate) store: Store,
    pub(crate) nodes: Vec<Node>,
    pub(crate) truth: Truth,
    pub(crate) rounds: Vec<Reconciled>,
    /// What storage holds.
    pub(crate) archives: BTreeMap<String, u64>,
    config: Arc<Config>,
    controller: Option<Controller>,
}

pub(crate) fn config(settings: &[&str]) -> Arc<Config> {
    Config::load(None, &settings.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap().into()
}

impl World {
    /// With every node connected and reconciled.
    pub(crate) fn new(seed: u64, nodes: usize, config: Arc<Config>) -> Self {
        let now = Time(1_800_000_000_000);
        let mut world = Self {
            now,
            random: fastrand::Rng::with_seed(seed),
            store: Store::default(),
            nodes: (1..=nodes).map(|number| Node::new(format!("n{number}"), now)).collect(),
            truth: Truth::default(),
            rounds: Vec::new(),
            archives: BTreeMap::new(),
            config,
            controller: None,
        };
        world.start_controller();
        world.settle();
        world.rounds.clear();
        world
    }

    pub(crate) fn cluster(&mut self) -> Option<&mut Cluster> {
        self.controller.as_mut().map(|controller| controller.cluster.at(self.now))
    }

    pub(crate) fn record(&self, id: SessionId) -> &SessionRecord {
        &self.store.sessions[&id]
    }

    pub(crate) fn start_controller(&mut self) {
        if self.controller.is_none() {
            let cluster = Cluster::new(self.config.clone(), self.store.load(), self.random.u64(..), self.now);
            self.controller = Some(Controller { cluster, created: Vec::new(), writing: None });
            self.nodes.iter_mut().for_each(|node| node.heard = self.now);
        }
    }

    /// The transaction under way reaches the disk if `is_written`. Its effects are lost either way.
    pub(crate) fn crash(&mut self, is_written: bool) {
        if let Some((batch, _)) = self.controller.take().and_then(|dead| dead.writing).filter(|_| is_written) {
            self.write(batch);
        }
        self.nodes.iter_mut().for_each(|node| node.wire = None);
    }

    pub(crate) fn restore(&mut self, backup: Store) {
        self.crash(false);
        self.store = backup;
        self.truth.restored = Some(self.now);
        // A backup may order a sandbox whose end both sides have forgotten.
        let nodes = &self.nodes;
        self.truth.built.retain(|(name, key)| nodes.iter().any(|n| n.name == *name && n.sandboxes.contains_key(key)));
        self.now = self.now + Span(1);
    }

    pub(crate) fn create(&mut self, request: SessionRequest) -> Option<SessionId> {
        let cluster = self.cluster()?;
        let template = request.template.as_ref().map(|name| cluster.template(name, None)).transpose().ok()?;
        let id = cluster
            .create(Application { owner: "ada".into(), request, template, is_admin: true, ..Application::default() })
            .ok()?;
        assert!(!self.store.sessions.contains_key(&id), "the number {id} was given out twice");
        self.controller.as_mut()?.created.push(id);
        Some(id)
    }

    pub(crate) fn cancel(&mut self, id: SessionId) {
        let Some(cluster) = self.cluster() else { return };
        let created = cluster.record(id).map(|record| (id, record.created_at));
        cluster.cancel(id, "ada");
        self.truth.cancelled.extend(created);
    }

    fn write(&mut self, batch: Batch) -> Vec<Effect> {
        batch.writes.sessions.iter().for_each(|record| self.truth.check(record, self.now));
        self.store.commit(batch.writes);
        batch.effects
    }

    /// Begins a transaction, or ends the one under way and carries out its effects.
    pub(crate) fn step_store(&mut self) -> bool {
        let Some(Controller { cluster, created, writing }) = &mut self.controller else { return false };
        let Some((batch, acknowledged)) = writing.take() else {
            *writing = cluster.has_batch().then(|| (cluster.at(self.now).take_batch(), std::mem::take(created)));
            return writing.is_some();
        };
        self.write(batch).into_iter().for_each(|effect| self.carry_out(effect));
        for id in acknowledged {
            assert!(self.store.sessions.contains_key(&id), "session {id} was acknowledged, and is not stored");
        }
        true
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Send(link, message) => {
                let mut wires = self.nodes.iter_mut().filter_map(|node| node.wire.as_mut());
                let Some(wire) = wires.find(|wire| wire.link == link) else { return };
                match &message {
                    Message::Plain(to_agent::Kind::Query(query)) => wire.asked = Some(query.round),
                    Message::Plain(to_agent::Kind::Reconcile(_)) => {}
                    _ => assert!(
                        wire.asked.is_some_and(|round| wire.acknowledged.contains(&round)),
                        "sent before the agent's acknowledgement: {message:?}"
                    ),
                }
                wire.down.push_back(message);
            }
            Effect::Disconnect(link) => {
                self.nodes.iter_mut().for_each(|node| drop(node.wire.take_if(|wire| wire.link == link)));
            }
            Effect::Reconciled(round) => self.rounds.push(round),
            Effect::Discard(object) => _ = self.archives.remove(&object),
            Effect::Started(_) | Effect::Provision(..) | Effect::Cancelled(_) => {}
        }
    }

    pub(crate) fn connect(&mut self, index: usize) -> bool {
        let node = &mut self.nodes[index];
        let Some(controller) = self.controller.as_mut().filter(|_| node.wire.is_none() && !node.is_cut_off) else {
            return false;
        };
        let enforces = vec!["cpus".into()];
        let register = Register {
            node: node.name.clone(),
            cpus: CPUS,
            memory: 1 << 30,
            enforces,
            first_port: 2000,
            ports: PORTS,
            ..Default::default()
        };
        let (link, _) = controller.cluster.at(self.now).connect(register, "key").unwrap();
        let (down, up) = (VecDeque::new(), VecDeque::new());
        (node.wire, node.heard) = (Some(Wire { link, down, up, asked: None, acknowledged: BTreeSet::new() }), self.now);
        true
    }

    /// A mux that is killed says no goodbye, so the controller need not notice.
    pub(crate) fn disconnect(&mut self, index: usize, is_noticed: bool) {
        if let (Some(wire), Some(cluster), true) = (self.nodes[index].wire.take(), self.cluster(), is_noticed) {
            cluster.disconnect(&wire.link);
        }
    }

    pub(crate) fn on_node<T>(&mut self, index: usize, act: impl FnOnce(&mut Node, &mut Truth, Time) -> T) -> T {
        let node = &mut self.nodes[index];
        let result = act(node, &mut self.truth, self.now);
        node.carry_out_effects(&self.store, &mut self.truth, self.now);
        result
    }

    pub(crate) fn deliver_down(&mut self, index: usize) -> bool {
        self.on_node(index, |node, _, now| {
            let message = node.wire.as_mut().filter(|_| !node.is_cut_off).and_then(|wire| wire.down.pop_front());
            message.map(|message| node.obey(message, now)).is_some()
        })
    }

    pub(crate) fn deliver_up(&mut self, index: usize) -> bool {
        let node = &mut self.nodes[index];
        let (Some(wire), Some(controller), false) = (&mut node.wire, &mut self.controller, node.is_cut_off) else {
            return false;
        };
        let Some(message) = wire.up.pop_front() else { return false };
        if let from_agent::Kind::Ack(ack) = &message {
            wire.acknowledged.insert(ack.round);
        }
        let cluster = controller.cluster.at(self.now);
        if cluster.link_to(&node.name).is_some_and(|(link, _)| *link == wire.link) {
            node.heard = self.now;
        }
        cluster.hear(&wire.link, message);
        true
    }

    /// Moves the clock a second on, and runs every timer.
    pub(crate) fn tick(&mut self) {
        self.now = self.now + Span::seconds(1);
        for index in 0..self.nodes.len() {
            self.on_node(index, |node, truth, now| node.tick(truth, now));
            let node = &mut self.nodes[index];
            if let Some(wire) = node.wire.as_mut().filter(|wire| wire.up.is_empty()) {
                wire.up.push_back(from_agent::Kind::Heartbeat(Default::default()));
            }
            if self.now.since(node.heard) >= self.config.timeouts.node_lost {
                self.truth.lost.insert(node.name.clone(), self.now);
            }
        }
        self.cluster().into_iter().for_each(Cluster::tick);
    }

    pub(crate) fn flush_store(&mut self) {
        while self.step_store() {}
    }

    /// Lets everything happen that takes no time.
    pub(crate) fn settle(&mut self) {
        for _ in 0..10_000 {
            let mut has_moved = self.step_store();
            for index in 0..self.nodes.len() {
                has_moved |= self.connect(index) | self.deliver_down(index) | self.deliver_up(index);
                for key in self.nodes[index].sandboxes.keys().copied().collect::<Vec<_>>() {
                    has_moved |= self.on_node(index, |node, truth, now| node.work(key, true, truth, now));
                }
            }
            if !has_moved {
                return;
            }
        }
        panic!("the cluster never comes to rest");
    }

    pub(crate) fn run(&mut self, seconds: u64) {
        self.settle();
        for _ in 0..seconds {
            self.tick();
            self.settle();
        }
    }
}
