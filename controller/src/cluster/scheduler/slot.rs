//! One node as the scheduler sees it: what is booked on it now, and what is held for later.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use berth_proto::ids::SessionId;
use berth_proto::units::Time;
use berth_proto::wire::Register;
use serde::{Deserialize, Serialize};

use super::Demand;

/// What a session holds on one node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Booking {
    pub node: String,
    pub cpus: Vec<u32>,
    pub gpus: Vec<u32>,
    pub ports: Vec<u32>,
    pub memory: u64,
    pub exclusive: bool,
}

/// Bookings, added up.
#[derive(Clone, Default)]
pub(super) struct Load {
    pub(super) sessions: usize,
    pub(super) exclusive: usize,
    cpus: BTreeSet<u32>,
    gpus: BTreeSet<u32>,
    ports: BTreeSet<u32>,
    memory: u64,
}

#[derive(Clone)]
pub(super) struct Stay {
    pub(super) booking: Arc<Booking>,
    pub(super) during: Range<Time>,
}

#[derive(Clone, Default)]
pub(in crate::cluster) struct Slot {
    pub(super) name: Arc<str>,
    /// `None` before its first registration and after its removal.
    pub(super) offer: Option<Arc<Register>>,
    pub(super) is_usable: bool,
    /// The sum of `stays`.
    pub(super) load: Load,
    pub(super) stays: BTreeMap<SessionId, Stay>,
    /// Of reservations that have no sandbox now.
    pub(super) holds: BTreeMap<SessionId, Stay>,
}

impl Load {
    pub(super) fn add(&mut self, booking: &Booking) {
        self.sessions += 1;
        self.exclusive += usize::from(booking.exclusive);
        self.cpus.extend(&booking.cpus);
        self.gpus.extend(&booking.gpus);
        self.ports.extend(&booking.ports);
        self.memory += booking.memory;
    }

    pub(super) fn remove(&mut self, booking: &Booking) {
        self.sessions -= 1;
        self.exclusive -= usize::from(booking.exclusive);
        for (taken, freed) in
            [(&mut self.cpus, &booking.cpus), (&mut self.gpus, &booking.gpus), (&mut self.ports, &booking.ports)]
        {
            freed.iter().for_each(|index| _ = taken.remove(index));
        }
        self.memory -= booking.memory;
    }

    fn can_share(&self, exclusive: bool) -> bool {
        self.exclusive == 0 && (!exclusive || self.sessions == 0)
    }
}

fn left(all: u32, taken: &BTreeSet<u32>) -> u32 {
    all.saturating_sub(taken.len().try_into().unwrap_or(all))
}

impl Slot {
    /// Free CPUs, memory and GPUs.
    pub(in crate::cluster) fn free(&self) -> (u32, u64, u32) {
        self.free_under(&self.load)
    }

    fn free_under(&self, load: &Load) -> (u32, u64, u32) {
        let Some(offer) = self.offer.as_ref().filter(|_| load.exclusive == 0) else { return (0, 0, 0) };
        (left(offer.cpus, &load.cpus), offer.memory.saturating_sub(load.memory), left(offer.gpus, &load.gpus))
    }

    /// All that is there at any time in `during`, as if it were there at once, but for the sessions `without`. One that
    /// has overstayed counts only for what would start now.
    pub(super) fn load_during(&self, during: &Range<Time>, now: Time, without: &[SessionId]) -> Cow<'_, Load> {
        if self.holds.is_empty() && during.start <= now && without.is_empty() {
            return Cow::Borrowed(&self.load);
        }
        let stays = self.stays.iter().filter(|(_, stay)| during.start <= now || stay.during.end > during.start);
        let holds =
            self.holds.iter().filter(|(_, hold)| hold.during.start < during.end && hold.during.end > during.start);
        let mut load = Load::default();
        stays.chain(holds).filter(|(id, _)| !without.contains(id)).for_each(|(_, stay)| load.add(&stay.booking));
        Cow::Owned(load)
    }

    pub(super) fn has_room(&self, load: &Load, demand: &Demand) -> bool {
        let ((cpus, memory, gpus), wanted) = (self.free_under(load), &demand.resources);
        load.can_share(wanted.exclusive)
            && cpus >= wanted.cpus
            && memory >= wanted.mem.unwrap_or_default().0
            && gpus >= wanted.gpus
            && left(self.offer.as_ref().map_or(0, |offer| offer.ports), &load.ports) >= demand.ports
    }

    /// Whether this very booking can stand beside `load`.
    pub(super) fn takes(&self, load: &Load, booking: &Booking) -> bool {
        let is_free = |taken: &BTreeSet<u32>, wanted: &[u32]| wanted.iter().all(|index| !taken.contains(index));
        load.can_share(booking.exclusive)
            && self.free_under(load).1 >= booking.memory
            && is_free(&load.cpus, &booking.cpus)
            && is_free(&load.gpus, &booking.gpus)
            && is_free(&load.ports, &booking.ports)
    }

    pub(super) fn booking_for(&self, load: &Load, demand: &Demand) -> Booking {
        let lowest_free = |taken: &BTreeSet<u32>, first: u32, count: u32| {
            (first..).filter(|index| !taken.contains(index)).take(count as usize).collect()
        };
        let wanted = &demand.resources;
        // As in Slurm, whoever has the whole node has its GPUs.
        let gpus = if wanted.exclusive && wanted.gpus == 0 { self.free_under(load).2 } else { wanted.gpus };
        Booking {
            node: self.name.to_string(),
            cpus: lowest_free(&load.cpus, 0, wanted.cpus),
            gpus: lowest_free(&load.gpus, 0, gpus),
            ports: lowest_free(&load.ports, self.offer.as_ref().map_or(0, |offer| offer.first_port), demand.ports),
            memory: wanted.mem.unwrap_or_default().0,
            exclusive: wanted.exclusive,
        }
    }
}
