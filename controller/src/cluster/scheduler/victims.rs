//! Chooses the sessions to preempt: the fewest that make room and, among as many, those of the lowest classes.

use std::cmp::Reverse;

use berth_proto::ids::SessionId;
use berth_proto::units::Time;

use super::{Demand, Scheduler, Slot};

/// On a node with more candidates than this, only this many of the lowest are tried in every combination.
const COMBINED: usize = 8;

/// What it would take to have a session's place.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::cluster) enum Price {
    /// It is going anyway.
    Nothing,
    Class(u8),
    Untouchable,
}

/// Classes and ids, lowest class first and then youngest.
type Victims = Vec<(u8, Reverse<SessionId>)>;

fn cost(victims: &Victims) -> (usize, Option<u8>, u32) {
    (victims.len(), victims.last().map(|(class, _)| *class), victims.iter().map(|(class, _)| u32::from(*class)).sum())
}

impl Slot {
    fn cheapest(&self, demand: &Demand, now: Time, price: impl Fn(SessionId) -> Price) -> Option<Victims> {
        let going: Vec<_> = self.stays.keys().copied().filter(|&id| price(id) == Price::Nothing).collect();
        let priced = |&id| if let Price::Class(class) = price(id) { Some((class, Reverse(id))) } else { None };
        let mut all: Victims = self.stays.keys().filter_map(priced).collect();
        all.sort();
        let suffices = |victims: &Victims| {
            let without: Vec<_> = victims.iter().map(|(_, id)| id.0).chain(going.iter().copied()).collect();
            self.has_room(&self.load_during(&demand.during(now), now, &without), demand)
        };
        suffices(&all).then_some(())?;
        // Spares the highest first, which leaves a set that has no needless victim.
        let mut pruned = all.clone();
        for index in (0..pruned.len()).rev().filter(|_| !demand.resources.exclusive) {
            let spared = pruned.remove(index);
            if !suffices(&pruned) {
                pruned.insert(index, spared);
            }
        }
        let lowest = &all[..all.len().min(COMBINED)];
        let subset = |mask: usize| {
            lowest.iter().enumerate().filter(|(bit, _)| mask >> bit & 1 == 1).map(|(_, one)| *one).collect()
        };
        let others = (0..1 << lowest.len()).map(subset).chain(all.iter().map(|&only| vec![only]));
        Some(
            others
                .fold(pruned, |best, other| if cost(&other) < cost(&best) && suffices(&other) { other } else { best }),
        )
    }
}

impl Scheduler {
    /// `None` if no choice of victims would do. Node by node, the one that costs least is taken.
    pub(in crate::cluster) fn victims(
        &self,
        demand: &Demand,
        now: Time,
        price: impl Fn(SessionId) -> Price,
    ) -> Option<Vec<SessionId>> {
        let (conditions, mut chosen) = (self.conditions(demand), Vec::new());
        let slots = self.slots.iter().filter(|slot| slot.is_usable && slot.meets(&conditions));
        let mut options: Vec<_> = slots.filter_map(|slot| Some((slot, slot.cheapest(demand, now, &price)?))).collect();
        for _ in 0..demand.resources.nodes {
            let best = (0..options.len()).min_by_key(|&index| cost(&options[index].1))?;
            let taken: Vec<_> = options.swap_remove(best).1.into_iter().map(|(_, id)| id.0).collect();
            chosen.extend(&taken);
            // A victim with several nodes frees them all.
            for (slot, victims) in
                options.iter_mut().filter(|(slot, _)| taken.iter().any(|id| slot.stays.contains_key(id)))
            {
                *victims =
                    slot.cheapest(demand, now, |id| if chosen.contains(&id) { Price::Nothing } else { price(id) })?;
            }
        }
        Some(chosen)
    }
}
