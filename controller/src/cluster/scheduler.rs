//! Decides which nodes each waiting session gets: by class, then first come, first served, and all of its nodes or none.

mod conditions;
mod slot;
mod victims;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use berth_proto::api::{Enforcement, Resources};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time};
use berth_proto::wire::Register;

pub use self::slot::Booking;
use self::slot::{Slot, Stay};
pub(super) use self::victims::Price;

/// How many ends of sessions an estimate looks ahead.
const FORESIGHT: usize = 256;
/// A pass stops after placing this many, so that a long queue does not keep keystrokes waiting.
pub(super) const PASS: usize = 256;
pub(super) const NEVER: Time = Time(u64::MAX);

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Demand {
    pub(super) vcluster: String,
    pub(super) class: u8,
    pub(super) resources: Resources,
    pub(super) ports: u32,
    pub(super) needs: Vec<Enforcement>,
    pub(super) walltime: Option<Span>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Placement {
    Assign(Vec<Booking>),
    /// It is its vcluster's first, and this many more nodes would let it start.
    ScaleUp(usize),
    /// It is its vcluster's first, and that has all the sessions that it may have.
    Wait,
}

type Turn = (Reverse<u8>, SessionId);

#[derive(Clone, Default)]
pub(super) struct Scheduler {
    slots: Vec<Slot>,
    by_name: HashMap<Arc<str>, usize>,
    /// The usable slots, emptiest first, so that a placement need not look at every node.
    by_load: BTreeSet<(usize, Arc<str>, usize)>,
    /// For each vcluster, in order.
    queues: BTreeMap<String, VecDeque<(Turn, Arc<Demand>)>>,
    /// The nodes of each vcluster that does not have them all.
    members: Arc<HashMap<String, HashSet<String>>>,
}

impl Demand {
    pub(super) fn during(&self, start: Time) -> Range<Time> {
        start..self.walltime.map_or(NEVER, |walltime| start + walltime)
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
        // A Slurm job's agent serves its own session alone.
        if berth_proto::ids::is_passing(node) {
            return;
        }
        let index = *self.by_name.entry(node.into()).or_insert_with_key(|name| {
            self.slots.push(Slot { name: name.clone(), ..Slot::default() });
            self.slots.len() - 1
        });
        let slot = &mut self.slots[index];
        self.by_load.remove(&(slot.load.sessions, slot.name.clone(), index));
        change(slot);
        if slot.is_usable {
            self.by_load.insert((slot.load.sessions, slot.name.clone(), index));
        }
    }

    pub(super) fn set_node(&mut self, node: &str, offer: Option<&Register>, is_usable: bool) {
        self.change(node, |slot| (slot.offer, slot.is_usable) = (offer.cloned().map(Arc::new), is_usable));
    }

    /// Takes the place of whatever the session had on that node.
    pub(super) fn book(&mut self, id: SessionId, booking: &Booking, until: Time) {
        self.release(id, &booking.node);
        self.change(&booking.node, |slot| {
            slot.load.add(booking);
            slot.stays.insert(id, Stay { booking: booking.clone().into(), during: Time(0)..until });
        });
    }

    pub(super) fn hold(&mut self, id: SessionId, booking: &Booking, during: Range<Time>) {
        self.change(&booking.node, |slot| _ = slot.holds.insert(id, Stay { booking: booking.clone().into(), during }));
    }

    /// Frees a booking or a hold.
    pub(super) fn release(&mut self, id: SessionId, node: &str) {
        self.change(node, |slot| {
            slot.holds.remove(&id);
            slot.stays.remove(&id).into_iter().for_each(|stay| slot.load.remove(&stay.booking));
        });
    }

    /// Whether nothing stands in the way of a session's own booking in `during`.
    pub(super) fn is_clear(&self, id: SessionId, booking: &Booking, during: &Range<Time>, now: Time) -> bool {
        self.slot(&booking.node).is_some_and(|slot| slot.takes(&slot.load_during(during, now, &[id]), booking))
    }

    pub(super) fn is_usable(&self, node: &str) -> bool {
        self.slot(node).is_some_and(|slot| slot.is_usable)
    }

    pub(super) fn enqueue(&mut self, id: SessionId, demand: Demand) {
        let (turn, queue) = ((Reverse(demand.class), id), self.queues.entry(demand.vcluster.clone()).or_default());
        match queue.binary_search_by_key(&turn, |(turn, _)| *turn) {
            Ok(place) => queue[place].1 = demand.into(),
            Err(place) => queue.insert(place, (turn, demand.into())),
        }
    }

    fn place_in_queue(&self, vcluster: &str, class: u8, id: SessionId) -> Option<usize> {
        self.queues.get(vcluster)?.binary_search_by_key(&(Reverse(class), id), |(turn, _)| *turn).ok()
    }

    /// Returns whether it was waiting.
    pub(super) fn dequeue(&mut self, vcluster: &str, class: u8, id: SessionId) -> bool {
        let found = self.place_in_queue(vcluster, class, id).zip(self.queues.get_mut(vcluster));
        found.and_then(|(place, queue)| queue.remove(place)).is_some()
    }

    pub(super) fn has_queue(&self, vcluster: &str) -> bool {
        self.queues.get(vcluster).is_some_and(|queue| !queue.is_empty())
    }

    pub(super) fn waiting(&self) -> impl Iterator<Item = (SessionId, &Demand)> {
        self.queues.values().flatten().map(|((_, id), demand)| (*id, &**demand))
    }

    /// A waiting session's position, from 1, and why it waits.
    pub(super) fn standing(&self, vcluster: &str, class: u8, id: SessionId) -> Option<(usize, &'static str)> {
        let place = self.place_in_queue(vcluster, class, id)?;
        let reason = match place {
            _ if !self.has_usable_nodes(&self.queues[vcluster][place].1) => {
                "the nodes that it needs are away or drained"
            }
            0 => "waiting for resources",
            _ => "waiting behind earlier sessions",
        };
        Some((place + 1, reason))
    }

    /// Books what can start now, and says what the first of each vcluster lacks. `room` is how many more sessions each
    /// vcluster that has a limit takes. The first request that cannot start holds up its vcluster, and keeps later ones
    /// of other vclusters off the nodes that it could use, so that it cannot starve. One whose nodes are away holds up
    /// nobody.
    pub(super) fn pass(
        &mut self,
        now: Time,
        mut room: HashMap<String, usize>,
    ) -> Vec<(SessionId, Arc<Demand>, Placement)> {
        let mut queues = std::mem::take(&mut self.queues);
        let mut open: Vec<_> = queues.values_mut().map(|queue| (0, queue)).collect();
        let (mut answers, mut reserved, mut stranded) = (Vec::new(), HashSet::new(), HashSet::new());
        while answers.len() < PASS
            && let Some(((_, id), which)) =
                open.iter().enumerate().filter_map(|(which, (at, queue))| Some((queue.get(*at)?.0, which))).min()
        {
            let (at, queue) = &mut open[which];
            let demand = queue[*at].1.clone();
            if stranded.contains(&demand) {
                *at += 1;
                continue;
            }
            let (during, wanted) = (demand.during(now), demand.resources.nodes as usize);
            let bookings =
                self.gather(&demand, &during, now, |index| self.slots[index].is_usable && !reserved.contains(&index));
            let is_stranded = bookings.len() < wanted && !self.has_usable_nodes(&demand);
            let placement = if is_stranded {
                stranded.insert(demand.clone());
                if *at > 0 {
                    continue;
                }
                Placement::ScaleUp(wanted - bookings.len())
            } else if room.get(&demand.vcluster) == Some(&0) {
                open.swap_remove(which);
                Placement::Wait
            } else if bookings.len() < wanted {
                let conditions = self.conditions(&demand);
                reserved.extend((0..self.slots.len()).filter(|&index| self.slots[index].meets(&conditions)));
                open.swap_remove(which);
                Placement::ScaleUp(wanted - bookings.len())
            } else {
                bookings.iter().for_each(|booking| self.book(id, booking, during.end));
                room.get_mut(&demand.vcluster).into_iter().for_each(|room| *room -= 1);
                queue.remove(*at);
                Placement::Assign(bookings)
            };
            answers.push((id, demand, placement));
        }
        self.queues = queues;
        answers
    }

    /// As many of the demand's nodes as have room.
    fn gather(
        &self,
        demand: &Demand,
        during: &Range<Time>,
        now: Time,
        is_open: impl Fn(usize) -> bool,
    ) -> Vec<Booking> {
        let conditions = self.conditions(demand);
        let booking = |index: usize| {
            let (slot, load) = (&self.slots[index], self.slots[index].load_during(during, now, &[]));
            (slot.has_room(&load, demand) && slot.meets(&conditions)).then(|| slot.booking_for(&load, demand))
        };
        let open = self.by_load.iter().map(|(_, _, index)| *index).filter(|&index| is_open(index));
        let mut bookings: Vec<_> = open.filter_map(booking).take(demand.resources.nodes as usize).collect();
        bookings.sort_by(|one, other| one.node.cmp(&other.node));
        bookings
    }

    /// Nodes that have room all through `during`, past the queue.
    pub(super) fn find(&self, demand: &Demand, during: &Range<Time>, now: Time) -> Option<Vec<Booking>> {
        Some(self.gather(demand, during, now, |_| true)).filter(|found| found.len() == demand.resources.nodes as usize)
    }

    /// A node for work that reserves nothing and must not queue, such as grading: `preferred`, or any that is shared.
    pub(super) fn lodging(&self, demand: &Demand, preferred: Option<&str>, host: SessionId) -> Option<Booking> {
        let conditions = self.conditions(demand);
        let is_open = |slot: &&Slot| {
            let is_shared =
                slot.load.exclusive == 0 || slot.stays.get(&host).is_some_and(|stay| stay.booking.exclusive);
            slot.is_usable && is_shared && slot.meets(&conditions)
        };
        let mut slots = preferred.and_then(|node| self.slot(node)).into_iter().chain(&self.slots);
        Some(Booking { node: slots.find(is_open)?.name.to_string(), ..Booking::default() })
    }

    /// When waiting sessions would start if every session ran to its deadline.
    pub(super) fn forecast(&self, now: Time) -> HashMap<SessionId, Time> {
        let (mut future, mut starts, mut ends) = (self.clone(), HashMap::new(), BTreeMap::<_, Vec<_>>::new());
        // No more than these can start in the time that is looked ahead.
        future.queues.values_mut().for_each(|queue| queue.truncate(4 * FORESIGHT));
        for slot in &self.slots {
            for (id, stay) in slot.stays.iter().chain(&slot.holds).filter(|(_, stay)| stay.during.end != NEVER) {
                ends.entry((stay.during.end, *id)).or_default().push(slot.name.to_string());
            }
        }
        for _ in 0..FORESIGHT {
            let Some(((at, id), nodes)) = ends.pop_first().filter(|_| future.waiting().next().is_some()) else { break };
            let at = at.max(now);
            nodes.iter().for_each(|node| future.release(id, node));
            for (id, demand, placement) in future.pass(at, HashMap::new()) {
                let Placement::Assign(bookings) = placement else { continue };
                starts.insert(id, at);
                let nodes = bookings.into_iter().map(|booking| booking.node).collect();
                ends.extend(demand.walltime.map(|walltime| ((at + walltime, id), nodes)));
            }
        }
        starts
    }
}

#[cfg(test)]
mod tests;
