//! Finds nodes for sessions, and makes room: by pausing the idle, preempting lower classes, or asking for more nodes.

use berth_proto::api::{Checkpoint, Resources, State};
use berth_proto::ids::SessionId;
use berth_proto::units::Span;

use super::admission::demand_of;
use super::progress::Moved;
use super::records::Duty;
use super::scheduler::{Demand, PASS, Placement, Price};
use super::{Cluster, Effect};

/// How often a session that waits outside the queue looks for a node.
pub(super) const LOOK_AGAIN: Span = Span::seconds(1);

impl Cluster {
    pub(super) fn place(&mut self) {
        let limits =
            self.config.vcluster.iter().filter_map(|(name, vcluster)| Some((name, vcluster.max_active? as usize)));
        let room = limits
            .map(|(name, most)| (name.clone(), most.saturating_sub(self.active.get(name).map_or(0, |ids| ids.len()))));
        let answers = self.scheduler.pass(self.now, room.collect());
        self.may_place = answers.len() >= PASS;
        for (id, demand, placement) in answers {
            match placement {
                Placement::Assign(bookings) => self.start(id, bookings),
                Placement::ScaleUp(nodes) => self.preempt_for(&demand).or_else(|| self.provision(id, nodes)),
                Placement::Wait => self.pause_for(&demand),
            };
        }
        for id in std::mem::take(&mut self.requeued) {
            if let Some(record) = self.record(id).filter(|record| record.parts.is_empty() && !record.is_over()) {
                self.transition(id, State::Pending, record.reason.clone().filter(|reason| reason == "preempted"));
            }
        }
    }

    /// Why no amount of waiting would make `demand` fit, if so. Where nodes can be asked for, that is not known.
    pub(super) fn obstacle(&self, demand: &Demand) -> Option<String> {
        let can_grow = self.config.vcluster.get(&demand.vcluster).is_some_and(|vcluster| vcluster.provision.is_some());
        self.scheduler.obstacle(demand).filter(|_| !can_grow)
    }

    /// For a session that has no sandbox.
    pub(super) fn seek_nodes(&mut self, id: SessionId) -> Moved {
        let record = self.record(id)?;
        if record.slurm.is_some() {
            return self.seek_job(id);
        }
        if record.is_over() || matches!(record.duty, Some(Duty::Grade(_))) {
            return self.lodge(id, None).or_else(|| self.do_without_node(id));
        }
        if !record.wants_nodes {
            return None;
        }
        if !record.hold.is_empty() {
            return self.take_up_hold(id);
        }
        self.scheduler.enqueue(id, demand_of(record));
        self.edit(id)?.wants_nodes = false;
        self.requeued.push(id);
        self.may_place = true;
        None
    }

    /// Gives a session one sandbox that reserves nothing, past the queue, for what berth itself has to do.
    pub(super) fn lodge(&mut self, id: SessionId, preferred: Option<&str>) -> Moved {
        let record = self.record(id)?;
        let host = if let Some(Duty::Grade(parent)) = record.duty { parent } else { id };
        let hosts_node = self.record(host).and_then(|host| host.parts.first()).map(|part| part.booking.node.as_str());
        let resources = Resources { mem: record.request.resources.mem, ..Resources::default() };
        let demand = Demand { resources, ports: 0, ..demand_of(record) };
        let booking = self.scheduler.lodging(&demand, preferred.or(hosts_node), host)?;
        self.start(id, vec![booking])
    }

    /// `Some` if room is being made.
    fn preempt_for(&mut self, demand: &Demand) -> Option<()> {
        let price = |id| match self.record(id) {
            Some(record) if record.is_going() => Price::Nothing,
            Some(record)
                if record.is_open()
                    && record.hold.is_empty()
                    && !record.request.sensitive
                    && record.request.class < demand.class =>
            {
                Price::Class(record.request.class)
            }
            _ => Price::Untouchable,
        };
        (demand.class > 0).then_some(())?;
        for id in self.scheduler.victims(demand, self.now, price)? {
            let record = self.edit(id)?;
            record.wants_nodes = true;
            let checkpoint = record.request.checkpoint == Checkpoint::Signal;
            let words = format!(
                "Allocation preempted. Session suspended. Use 'berth attach {id}' to reconnect after rescheduling."
            );
            self.pause(id, "preempted", words, checkpoint);
            self.advance(id);
        }
        Some(())
    }

    fn pause_for(&mut self, demand: &Demand) -> Option<()> {
        let (active, most) =
            (self.active.get(&demand.vcluster)?, self.config.vcluster.get(&demand.vcluster)?.max_active?);
        let staying = || active.iter().filter_map(|&id| self.record(id)).filter(|record| !record.is_going());
        (staying().count() >= most as usize).then_some(())?;
        let lower = staying().filter(|record| record.request.class <= demand.class && !record.request.sensitive);
        let (_, id) = lower.filter_map(|record| Some((self.idle_since(record.id)?, record.id))).min()?;
        let words =
            format!("Session {id} is paused to make room, as the least recently used. `berth resume {id}` wakes it.");
        self.pause(id, "capacity", words, false);
        self.advance(id);
        Some(())
    }

    fn provision(&mut self, id: SessionId, nodes: usize) -> Option<()> {
        let record = self.record(id).filter(|record| !record.has_asked)?;
        self.config.vcluster.get(&record.vcluster)?.provision.as_ref()?;
        // Nodes that have yet to find a restarted controller are no shortfall.
        self.nodes.values().all(|node| node.is_acquainted || node.is_lost || node.is_removed()).then_some(())?;
        self.effects.push(Effect::Provision(Box::new(record.view()), nodes));
        self.edit(id)?.has_asked = true;
        self.log(id, Some("provision.asked".into()), Some(format!("nodes wanted: {nodes}")));
        Some(())
    }

    pub fn provision_failed(&mut self, id: SessionId, why: String) {
        self.log(id, Some("provision.failed".into()), Some(why));
    }
}
