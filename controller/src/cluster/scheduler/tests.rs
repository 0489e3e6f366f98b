use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use berth_proto::units::ByteSize;

use super::*;

const CPUS: u32 = 4;
const GPUS: u32 = 2;
const MEMORY: u64 = 8;

/// n0 to n3. n2 and n3 are labelled `kind:big`, and the vcluster `narrow` has n1 to n3.
fn cluster() -> Scheduler {
    let mut scheduler = Scheduler::new([("narrow".into(), ["n1", "n2", "n3"].map(String::from).into())].into());
    for number in 0..4 {
        let labels = [("kind".into(), if number < 2 { "small" } else { "big" }.into())].into();
        let offer = Register { cpus: CPUS, gpus: GPUS, memory: MEMORY, labels, ..Register::default() };
        scheduler.set_node(&format!("n{number}"), Some(&offer), true);
    }
    scheduler
}

fn demand(resources: Resources) -> Demand {
    Demand { vcluster: "wide".into(), resources, walltime: Some(Span::minutes(10)), ..Demand::default() }
}

fn assigned(scheduler: &mut Scheduler) -> Vec<(SessionId, Arc<Demand>, Vec<Booking>)> {
    let answers = scheduler.pass(Time(0), HashMap::new()).into_iter();
    answers
        .filter_map(
            |(id, demand, answer)| {
                if let Placement::Assign(bookings) = answer { Some((id, demand, bookings)) } else { None }
            },
        )
        .collect()
}

fn big(nodes: u32) -> Resources {
    Resources { nodes, constraints: [("kind".into(), "big".into())].into(), exclusive: true, ..Resources::default() }
}

prop_compose! {
    fn any_demand()(narrow: bool, is_big: bool, nodes in 1..=2u32, cpus in 0..=CPUS, gpus in 0..=GPUS, memory in 0..=MEMORY,
                    exclusive in prop::bool::weighted(0.2)) -> Demand {
        let constraints = if is_big { big(1).constraints } else { BTreeMap::new() };
        let resources = Resources { nodes, constraints, cpus, gpus, mem: Some(ByteSize(memory)), exclusive };
        Demand { vcluster: if narrow { "narrow" } else { "wide" }.into(), ..demand(resources) }
    }
}

fn assert_not_overbooked(running: &[(SessionId, Vec<Booking>)]) {
    for node in ["n0", "n1", "n2", "n3"] {
        let here: Vec<_> =
            running.iter().flat_map(|(_, bookings)| bookings).filter(|booking| booking.node == node).collect();
        for (taken, all) in [
            (here.iter().flat_map(|booking| &booking.cpus).collect::<Vec<_>>(), CPUS),
            (here.iter().flat_map(|booking| &booking.gpus).collect(), GPUS),
        ] {
            assert!(
                taken.iter().all(|&&index| index < all) && taken.iter().collect::<HashSet<_>>().len() == taken.len()
            );
        }
        assert!(here.iter().map(|booking| booking.memory).sum::<u64>() <= MEMORY);
        assert!(here.len() <= 1 || here.iter().all(|booking| !booking.exclusive));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// Small requests keep arriving, and each session lasts some rounds. The first requests must all start in time.
    #[test]
    fn nothing_is_overbooked_and_nothing_starves(first in prop::collection::vec(any_demand(), 1..20), lasts in 2..5u64) {
        let (mut scheduler, mut running, mut ends) = (cluster(), Vec::new(), HashMap::new());
        let (count, mut last_started) = (first.len() as u64, HashMap::new());
        (1..).zip(first).for_each(|(id, demand)| scheduler.enqueue(SessionId(id), demand));
        for round in 0..(count + 1) * lasts * 2 {
            let small = Demand { vcluster: "other".into(), ..demand(Resources { nodes: 4, ..Resources::default() }) };
            scheduler.enqueue(SessionId(100 + round), small);
            for (id, demand, bookings) in assigned(&mut scheduler) {
                let wanted = &demand.resources;
                prop_assert_eq!(bookings.iter().map(|booking| &booking.node).collect::<HashSet<_>>().len(), wanted.nodes as usize);
                for booking in &bookings {
                    prop_assert!(booking.cpus.len() == wanted.cpus as usize && booking.gpus.len() >= wanted.gpus as usize);
                    prop_assert!(wanted.constraints.is_empty() || booking.node.as_str() >= "n2");
                    prop_assert!(demand.vcluster != "narrow" || booking.node != "n0");
                }
                prop_assert!(last_started.insert(demand.vcluster.clone(), id) < Some(id), "not first in, first out");
                ends.insert(id, round + lasts - 1);
                running.push((id, bookings));
            }
            assert_not_overbooked(&running);
            for (id, bookings) in running.extract_if(.., |(id, _)| ends[id] == round) {
                bookings.iter().for_each(|booking| scheduler.release(id, &booking.node));
            }
        }
        prop_assert!(scheduler.waiting().all(|(id, _)| id.0 >= 100));
    }
}

#[test]
fn a_request_that_can_never_fit_names_its_obstacle() {
    let obstacle = |resources| cluster().obstacle(&demand(resources)).unwrap_or_default();
    assert_eq!(obstacle(big(2)), "");
    assert!(obstacle(big(3)).starts_with("3 nodes are wanted with the constraint kind:big, and the cluster has 2"));
    assert_eq!(obstacle(Resources { nodes: 5, ..Resources::default() }), "5 nodes are wanted, and the cluster has 4");
    assert!(obstacle(Resources { gpus: 3, ..big(1) }).starts_with("no node has 3 GPUs;"));
}

#[test]
fn a_request_for_drained_nodes_holds_up_nobody() {
    let mut scheduler = cluster();
    let offer = scheduler.slot("n3").unwrap().offer.clone();
    scheduler.set_node("n3", offer.as_deref(), false);
    scheduler.enqueue(SessionId(1), demand(big(2)));
    scheduler.enqueue(SessionId(2), demand(big(1)));
    assert_eq!(assigned(&mut scheduler).iter().map(|(id, ..)| id.0).collect::<Vec<_>>(), [2]);
    assert_eq!(scheduler.standing("wide", 0, SessionId(1)), Some((1, "the nodes that it needs are away or drained")));
}

#[test]
fn estimates_follow_the_deadlines_of_those_ahead() {
    let mut scheduler = cluster();
    (1..=3).for_each(|id| scheduler.enqueue(SessionId(id), demand(big(2))));
    assert_eq!(assigned(&mut scheduler).len(), 1);
    assert_eq!(scheduler.forecast(Time(0)), [(SessionId(2), Time(600_000)), (SessionId(3), Time(1_200_000))].into());
}

#[test]
fn a_hold_keeps_out_only_what_would_overlap_it() {
    let mut scheduler = cluster();
    let slot = Time(900_000)..Time(1_000_000);
    for booking in scheduler.find(&demand(big(2)), &slot, Time(0)).unwrap() {
        scheduler.hold(SessionId(1), &booking, slot.clone());
    }
    for (during, fits) in
        [(0..900_000, true), (0..900_001, false), (999_999..2_000_000, false), (1_000_000..2_000_000, true)]
    {
        assert_eq!(
            scheduler.find(&demand(big(1)), &(Time(during.start)..Time(during.end)), Time(0)).is_some(),
            fits,
            "{during:?}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// Against a search of every subset of the sessions on the one node.
    #[test]
    fn the_victims_are_the_fewest_and_then_the_lowest(sessions in prop::collection::vec((1..4u64, 0..7u8), 1..7), wanted in 1..14u64) {
        let mut scheduler = Scheduler::default();
        let memory = sessions.iter().map(|(memory, _)| memory).sum();
        scheduler.set_node("n", Some(&Register { memory, ..Register::default() }), true);
        for (id, &(memory, _)) in (0..).zip(&sessions) {
            scheduler.book(SessionId(id), &Booking { node: "n".into(), memory, ..Booking::default() }, NEVER);
        }
        let of = |id: SessionId| sessions[usize::try_from(id.0).unwrap()];
        let price = |id| if of(id).1 < 5 { Price::Class(of(id).1) } else { Price::Untouchable };
        let cost = |ids: Vec<SessionId>| {
            let is_enough = ids.iter().map(|&id| of(id).0).sum::<u64>() >= wanted && ids.iter().all(|&id| of(id).1 < 5);
            is_enough.then(|| (ids.len(), ids.iter().map(|&id| of(id).1).max()))
        };
        let subsets = (0..1u64 << sessions.len()).map(|mask| (0..8).filter(|bit| mask >> bit & 1 == 1).map(SessionId).collect());
        let demand = demand(Resources { mem: Some(ByteSize(wanted)), ..Resources::default() });
        prop_assert_eq!(scheduler.victims(&demand, Time(0), price).map(|ids| cost(ids).unwrap()), subsets.filter_map(cost).min());
    }
}
