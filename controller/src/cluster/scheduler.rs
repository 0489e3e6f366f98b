//! Decides which nodes each waiting session gets: first come, first served, and all of its nodes or none.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use berth_proto::api::{Enforcement, Resources};
use berth_proto::ids::SessionId;
use berth_proto::units::{ByteSize, Span, Time};
use berth_proto::wire::Register;
use serde::{Deserialize, Serialize};

/// How many ends of sessions an estimate looks ahead.
const FORESIGHT: usize = 256;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Demand {
    pub(super) vcluster: String,
    pub(super) resources: Resources,
    pub(super) needs: Vec<Enforcement>,
    pub(super) walltime: Option<Span>,
}

/// What a session holds on one node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Booking {
    pub node: String,
    pub cpus: Vec<u32>,
    pub gpus: Vec<u32>,
    pub memory: u64,
    pub exclusive: bool,
}

#[derive(Clone, Default)]
pub(super) struct Slot {
    name: Arc<str>,
    /// `None` before its first registration and after its removal.
    offer: Option<Arc<Register>>,
    is_usable: bool,
    sessions: usize,
    is_exclusive: bool,
    cpus: BTreeSet<u32>,
    gpus: BTreeSet<u32>,
    memory: u64,
}

#[derive(Clone, Default)]
pub(super) struct Scheduler {
    slots: Vec<Slot>,
    by_name: HashMap<Arc<str>, usize>,
    /// The usable slots, emptiest first, so that a placement need not look at every node.
    by_load: BTreeSet<(usize, Arc<str>, usize)>,
    /// For each vcluster, in order of id.
    queues: BTreeMap<String, VecDeque<(SessionId, Arc<Demand>)>>,
    /// The nodes of each vcluster that does not have them all.
    members: Arc<HashMap<String, HashSet<String>>>,
}

/// One thing that a demand asks of a node.
enum Condition<'a> {
    Member(&'a str, &'a HashSet<String>),
    Label(&'a str, &'a str),
    Cpus(u32),
    Memory(ByteSize),
    Gpus(u32),
    Enforces(Enforcement),
}

impl Condition<'_> {
    fn holds(&self, name: &str, offer: &Register) -> bool {
        match *self {
            Self::Member(_, nodes) => nodes.contains(name),
            Self::Label("node", wanted) => name == wanted,
            Self::Label(feature, "") => {
                offer.labels.iter().any(|(key, value)| [key, value].iter().any(|has| has.eq_ignore_ascii_case(feature)))
            }
            Self::Label(key, wanted) => offer
                .labels
                .iter()
                .any(|(has, value)| has.eq_ignore_ascii_case(key) && value.eq_ignore_ascii_case(wanted)),
            Self::Cpus(count) => offer.cpus >= count,
            Self::Memory(size) => offer.memory >= size.0,
            Self::Gpus(count) => offer.gpus >= count,
            Self::Enforces(what) => offer.enforces.iter().any(|has| has == what.word()),
        }
    }

    fn describe(&self) -> String {
        match self {
            Self::Member(vcluster, _) => format!("a place in the vcluster {vcluster}"),
            Self::Label(feature, "") => format!("the constraint {feature}"),
            Self::Label(key, value) => format!("the constraint {key}:{value}"),
            Self::Cpus(1) => "1 CPU".into(),
            Self::Cpus(count) => format!("{count} CPUs"),
            Self::Memory(size) => format!("{size} of memory"),
            Self::Gpus(1) => "1 GPU".into(),
            Self::Gpus(count) => format!("{count} GPUs"),
            Self::Enforces(what) => format!("the means to enforce `{what}`"),
        }
    }
}

impl Slot {
    fn meets(&self, conditions: &[Condition<'_>]) -> bool {
        self.offer.as_ref().is_some_and(|offer| conditions.iter().all(|condition| condition.holds(&self.name, offer)))
    }

    /// Free CPUs, memory and GPUs.
    pub(super) fn free(&self) -> (u32, u64, u32) {
        let Some(offer) = self.offer.as_ref().filter(|_| !self.is_exclusive) else { return (0, 0, 0) };
        let left = |all: u32, taken: &BTreeSet<u32>| all.saturating_sub(taken.len().try_into().unwrap_or(all));
        (left(offer.cpus, &self.cpus), offer.memory.saturating_sub(self.memory), left(offer.gpus, &self.gpus))
    }

    fn has_room(&self, wanted: &Resources) -> bool {
        let (cpus, memory, gpus) = self.free();
        let can_share = !self.is_exclusive && (!wanted.exclusive || self.sessions == 0);
        can_share && cpus >= wanted.cpus && memory >= wanted.mem.unwrap_or_default().0 && gpus >= wanted.gpus
    }

    fn booking_for(&self, wanted: &Resources) -> Booking {
        let lowest_free = |taken: &BTreeSet<u32>, count: u32| {
            (0..).filter(|index| !taken.contains(index)).take(count as usize).collect()
        };
        // As in Slurm, whoever has the whole node has its GPUs.
        let gpus = if wanted.exclusive && wanted.gpus == 0 { self.free().2 } else { wanted.gpus };
        Booking {
            node: self.name.to_string(),
            cpus: lowest_free(&self.cpus, wanted.cpus),
            gpus: lowest_free(&self.gpus, gpus),
            memory: wanted.mem.unwrap_or_default().0,
            exclusive: wanted.exclusive,
        }
    }
}

impl Scheduler {
    pub(super) fn new(members: HashMap<String, HashSet<String>>) -> Self {
        Self { members: members.into(), ..Self::default() }
    }

    pub(super) fn slot(&self, node: &str) -> Option<&Slot> {
        self.slots.get(*self.by_name.get(node)?)
    }

    fn change(&mut self, node: &str, change: impl FnOnce(&mut Slot)) {
        let index = *self.by_name.entry(node.into()).or_insert_with_key(|name| {
            self.slots.push(Slot { name: name.clone(), ..Slot::default() });
            self.slots.len() - 1
        });
        let slot = &mut self.slots[index];
        self.by_load.remove(&(slot.sessions, slot.name.clone(), index));
        change(slot);
        if slot.is_usable {
            self.by_load.insert((slot.sessions, slot.name.clone(), index));
        }
    }

    pub(super) fn set_node(&mut self, node: &str, offer: Option<&Register>, is_usable: bool) {
        self.change(node, |slot| (slot.offer, slot.is_usable) = (offer.cloned().map(Arc::new), is_usable));
    }

    pub(super) fn book(&mut self, booking: &Booking) {
        self.change(&booking.node, |slot| {
            slot.sessions += 1;
            slot.is_exclusive |= booking.exclusive;
            slot.cpus.extend(&booking.cpus);
            slot.gpus.extend(&booking.gpus);
            slot.memory += booking.memory;
        });
    }

    pub(super) fn release(&mut self, booking: &Booking) {
        self.change(&booking.node, |slot| {
            slot.sessions -= 1;
            slot.is_exclusive &= !booking.exclusive;
            slot.cpus.retain(|cpu| !booking.cpus.contains(cpu));
            slot.gpus.retain(|gpu| !booking.gpus.contains(gpu));
            slot.memory -= booking.memory;
        });
    }

    fn conditions<'a>(&'a self, demand: &'a Demand) -> Vec<Condition<'a>> {
        let Resources { constraints, cpus, mem, gpus, .. } = &demand.resources;
        let member = self.members.get(&demand.vcluster).map(|nodes| Condition::Member(&demand.vcluster, nodes));
        let labels = constraints.iter().map(|(key, value)| Condition::Label(key, value));
        let sizes = [
            (*cpus > 0).then_some(Condition::Cpus(*cpus)),
            mem.map(Condition::Memory),
            (*gpus > 0).then_some(Condition::Gpus(*gpus)),
        ];
        member
            .into_iter()
            .chain(labels)
            .chain(sizes.into_iter().flatten())
            .chain(demand.needs.iter().copied().map(Condition::Enforces))
            .collect()
    }

    fn count(&self, conditions: &[Condition<'_>], most: usize, only_usable: bool) -> usize {
        self.slots.iter().filter(|slot| (slot.is_usable || !only_usable) && slot.meets(conditions)).take(most).count()
    }

    /// Why no amount of waiting would make `demand` fit, if so: the first condition that too few nodes meet.
    pub(super) fn obstacle(&self, demand: &Demand) -> Option<String> {
        let (conditions, wanted) = (self.conditions(demand), demand.resources.nodes as usize);
        let counts = (0..=conditions.len()).map(|first| (first, self.count(&conditions[..first], wanted, false)));
        let (first, found) = counts.into_iter().find(|&(_, found)| found < wanted)?;
        let Some((last, earlier)) = conditions[..first].split_last() else {
            return Some(match found {
                0 => "no node has joined the cluster yet".into(),
                _ => format!("{wanted} nodes are wanted, and the cluster has {found}"),
            });
        };
        let alone = self.count(std::slice::from_ref(last), wanted, false) == found;
        let others: Vec<_> = earlier.iter().map(Condition::describe).collect();
        let what =
            if alone { last.describe() } else { format!("{} together with {}", last.describe(), others.join(" and ")) };
        Some(match found {
            0 => format!("no node has {what}; see `berth nodes`"),
            _ => format!("{wanted} nodes are wanted with {what}, and the cluster has {found}; see `berth nodes`"),
        })
    }

    fn has_usable_nodes(&self, demand: &Demand) -> bool {
        let wanted = demand.resources.nodes as usize;
        self.count(&self.conditions(demand), wanted, true) == wanted
    }

    pub(super) fn enqueue(&mut self, id: SessionId, demand: Demand) {
        let queue = self.queues.entry(demand.vcluster.clone()).or_default();
        queue.insert(queue.partition_point(|(earlier, _)| *earlier < id), (id, demand.into()));
    }

    fn place_in_queue(&self, vcluster: &str, id: SessionId) -> Option<usize> {
        self.queues.get(vcluster)?.binary_search_by_key(&id, |(id, _)| *id).ok()
    }

    pub(super) fn dequeue(&mut self, vcluster: &str, id: SessionId) {
        if let Some((place, queue)) = self.place_in_queue(vcluster, id).zip(self.queues.get_mut(vcluster)) {
            queue.remove(place);
        }
    }

    pub(super) fn waiting(&self) -> impl Iterator<Item = &(SessionId, Arc<Demand>)> {
        self.queues.values().flatten()
    }

    /// A waiting session's position, from 1, and why it waits.
    pub(super) fn standing(&self, vcluster: &str, id: SessionId) -> Option<(usize, &'static str)> {
        let place = self.place_in_queue(vcluster, id)?;
        let reason = match place {
            _ if !self.has_usable_nodes(&self.queues[vcluster][place].1) => {
                "the nodes that it needs are away or drained"
            }
            0 => "waiting for resources",
            _ => "waiting behind earlier sessions",
        };
        Some((place + 1, reason))
    }

    /// Books all that can start now. The oldest request that cannot start holds up its vcluster, and keeps later ones of
    /// other vclusters off the nodes that it could use, so that it cannot starve. One whose nodes are away holds up nobody.
    pub(super) fn pass(&mut self) -> Vec<(SessionId, Arc<Demand>, Vec<Booking>)> {
        let mut queues = std::mem::take(&mut self.queues);
        let mut open: Vec<_> = queues.values_mut().map(|queue| (0, queue)).collect();
        let (mut placed, mut reserved, mut stranded) = (Vec::new(), HashSet::new(), HashSet::new());
        while let Some((id, which)) =
            open.iter().enumerate().filter_map(|(which, (at, queue))| Some((queue.get(*at)?.0, which))).min()
        {
            let (at, queue) = &mut open[which];
            let demand = queue[*at].1.clone();
            if stranded.contains(&demand) {
                *at += 1;
            } else if let Some(bookings) = self.find(&demand, &reserved) {
                bookings.iter().for_each(|booking| self.book(booking));
                queue.remove(*at);
                placed.push((id, demand, bookings));
            } else if self.has_usable_nodes(&demand) {
                let conditions = self.conditions(&demand);
                reserved.extend((0..self.slots.len()).filter(|&index| self.slots[index].meets(&conditions)));
                open.swap_remove(which);
            } else {
                stranded.insert(demand);
            }
        }
        self.queues = queues;
        placed
    }

    fn find(&self, demand: &Demand, reserved: &HashSet<usize>) -> Option<Vec<Booking>> {
        let (conditions, wanted) = (self.conditions(demand), &demand.resources);
        let fits = |&index: &usize| {
            self.slots[index].has_room(wanted) && !reserved.contains(&index) && self.slots[index].meets(&conditions)
        };
        let found = self.by_load.iter().map(|(_, _, index)| *index).filter(fits).take(wanted.nodes as usize);
        let mut bookings: Vec<_> = found.map(|index| self.slots[index].booking_for(wanted)).collect();
        bookings.sort_by(|one, other| one.node.cmp(&other.node));
        (bookings.len() == wanted.nodes as usize).then_some(bookings)
    }

    /// When waiting sessions would start if every session ran to its deadline.
    pub(super) fn forecast(
        &self,
        mut ends: BTreeMap<(Time, SessionId), Vec<Booking>>,
        now: Time,
    ) -> HashMap<SessionId, Time> {
        let (mut future, mut starts) = (self.clone(), HashMap::new());
        for _ in 0..FORESIGHT {
            let Some(((at, _), bookings)) = ends.pop_first().filter(|_| future.waiting().next().is_some()) else {
                break;
            };
            let at = at.max(now);
            bookings.iter().for_each(|booking| future.release(booking));
            for (id, demand, bookings) in future.pass() {
                starts.insert(id, at);
                ends.extend(demand.walltime.map(|walltime| ((at + walltime, id), bookings)));
            }
        }
        starts
    }
}

#[cfg(test)]
mod tests;
