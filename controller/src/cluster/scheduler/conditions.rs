//! What a demand asks of a node whatever else runs there, and how to say which of it no node has.

use std::collections::HashSet;

use berth_proto::api::{Enforcement, Resources};
use berth_proto::units::ByteSize;
use berth_proto::wire::Register;

use super::{Demand, Scheduler, Slot};

/// One thing that a demand asks of a node.
pub(super) enum Condition<'a> {
    Member(&'a str, &'a HashSet<String>),
    Label(&'a str, &'a str),
    Cpus(u32),
    Memory(ByteSize),
    Gpus(u32),
    Ports(u32),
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
            Self::Ports(count) => offer.ports >= count,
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
            Self::Ports(count) => format!("{count} ports in its pool"),
            Self::Enforces(what) => format!("the means to enforce `{what}` (`berth doctor` on a node says why)"),
        }
    }
}

impl Slot {
    pub(super) fn meets(&self, conditions: &[Condition<'_>]) -> bool {
        self.offer.as_ref().is_some_and(|offer| conditions.iter().all(|condition| condition.holds(&self.name, offer)))
    }
}

impl Scheduler {
    pub(super) fn conditions<'a>(&'a self, demand: &'a Demand) -> Vec<Condition<'a>> {
        let Resources { constraints, cpus, mem, gpus, .. } = &demand.resources;
        let member = self.members.get(&demand.vcluster).map(|nodes| Condition::Member(&demand.vcluster, nodes));
        let labels = constraints.iter().map(|(key, value)| Condition::Label(key, value));
        let sizes = [
            (*cpus > 0).then_some(Condition::Cpus(*cpus)),
            mem.map(Condition::Memory),
            (*gpus > 0).then_some(Condition::Gpus(*gpus)),
            (demand.ports > 0).then_some(Condition::Ports(demand.ports)),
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
    pub(in crate::cluster) fn obstacle(&self, demand: &Demand) -> Option<String> {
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

    pub(super) fn has_usable_nodes(&self, demand: &Demand) -> bool {
        let wanted = demand.resources.nodes as usize;
        self.count(&self.conditions(demand), wanted, true) == wanted
    }
}
