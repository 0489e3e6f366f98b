//! Random histories of work and faults. `BERTH_SEEDS=17..18` runs other seeds than the first thousand.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use berth_proto::api::{NodeState, Resources, SessionRequest, State};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Walltime};
use berth_proto::wire::SessionQuery;

use crate::node::Signal;
use crate::store::Store;
use crate::world::{CPUS, World, config};

const STEPS: usize = 1000;
/// Short, so that a history of a few minutes meets each many times.
const SETTINGS: [&str; 5] = [
    "timeouts.node_lost=15s",
    "timeouts.grace=4s",
    "reconcile.grace=2s",
    "reconcile.ack_timeout=8s",
    "reconcile.interval=20s",
];

fn use_cluster(world: &mut World) {
    let live: Vec<_> = world.store.live().map(|record| record.id).collect();
    let random = &mut world.random;
    match (random.u8(..5), random.choice(live)) {
        (0, Some(id)) => world.cancel(id),
        (1, Some(id)) => {
            let by = if random.u8(..8) == 0 { Walltime::Unbounded } else { Walltime::Bounded(Span::seconds(20)) };
            let _ = world.cluster().map(|cluster| cluster.extend(id, by));
        }
        _ => {
            let span = Span::seconds(random.u64(1..90));
            let walltime = if random.bool() { Walltime::Unbounded } else { Walltime::Bounded(span) };
            let (nodes, cpus, exclusive) = (random.u32(..=3).max(1), random.u32(..=2), random.u8(..20) == 0);
            let resources = Resources { nodes, cpus, exclusive, ..Resources::default() };
            let detach = random.u8(..3) == 0;
            world.create(SessionRequest { detach, resources, lifecycle: walltime.into(), ..SessionRequest::default() });
        }
    }
}

fn use_sandbox(world: &mut World, index: usize, action: u8) {
    let Some(key) = world.random.choice(world.nodes[index].sandboxes.keys().copied().collect::<Vec<_>>()) else {
        return;
    };
    let luck = world.random.u8(..24);
    world.on_node(index, |node, truth, now| match action {
        0 | 1 => node.spawn(key),
        2 | 3 => node.exit(key, [Some(0), Some(3), None][usize::from(luck % 3)], truth, now),
        4 => {
            let sandbox = node.sandbox(key);
            sandbox.has_daemon = sandbox.programs > 0;
            sandbox.dies_of = [Signal::Term, Signal::Kill, Signal::Kill, Signal::Never][usize::from(luck % 4)];
        }
        _ => _ = node.work(key, luck > 0, truth, now),
    });
}

fn break_something(world: &mut World, index: usize, backup: &mut Store) {
    let coin = world.random.bool();
    match world.random.u8(..24) {
        0..=4 => world.crash(coin),
        5..=11 => world.disconnect(index, coin),
        12..=14 => world.nodes[index].is_cut_off = true,
        15 | 16 => world.on_node(index, |node, truth, now| node.replace_keeper(truth, now)),
        17 | 18 => world.nodes[index].upgrade(),
        19..=21 => *backup = world.store.clone(),
        22 => world.restore(backup.clone()),
        _ => world.restore(if coin { Store::default() } else { backup.clone() }),
    }
}

fn resume_nodes(world: &mut World) {
    for name in world.nodes.iter().map(|node| node.name.clone()).collect::<Vec<_>>() {
        let _ = world.cluster().map(|cluster| cluster.set_drain(&name, None));
    }
}

fn live_through_faults(world: &mut World) {
    let (mut backup, faults) = (Store::default(), world.random.u16(..20));
    for _ in 0..STEPS {
        let index = world.random.usize(..world.nodes.len());
        match world.random.u16(..400 + faults) {
            0..80 => _ = world.step_store(),
            80..150 => _ = world.deliver_down(index),
            150..240 => _ = world.deliver_up(index),
            240..340 => {
                let action = world.random.u8(..14);
                use_sandbox(world, index, action);
            }
            340..355 => use_cluster(world),
            355..365 => _ = world.connect(index),
            365..373 => world.start_controller(),
            373..376 => world.nodes[index].is_cut_off = false,
            376 => resume_nodes(world),
            377 => (0..16).for_each(|_| world.tick()),
            378..382 => world.settle(),
            382..400 => world.tick(),
            _ => break_something(world, index, &mut backup),
        }
    }
}

/// Too short for a periodic round to be relied on: each fault must be made good by the round that follows it.
fn heal(world: &mut World) {
    world.start_controller();
    for node in &mut world.nodes {
        node.is_cut_off = false;
        node.sandboxes.values_mut().for_each(|sandbox| sandbox.dies_of = Signal::Term);
    }
    world.run(2);
    resume_nodes(world);
    world.run(1);
}

fn check_agreement(world: &World) {
    for node in &world.nodes {
        for (&key, sandbox) in &node.sandboxes {
            let record = world.store.wanting(&node.name, key).unwrap_or_else(|| panic!("the orphan {key} was kept"));
            assert!(node.registry.is_ready(key), "{key} is wanted, and is not ready");
            assert_eq!(sandbox.held, 0, "an exit code of {key} is still held back");
            assert!(sandbox.programs == 0 || record.state != State::Ready, "{key} runs a program, and is ready");
            assert!(sandbox.deadline == record.deadline() || world.truth.is_from_backup(record), "{key}'s deadline");
        }
    }
    for record in world.store.live() {
        let (key, state) = (record.sandbox(), record.state);
        let has = |name: &str| world.nodes.iter().any(|node| node.name == name && node.sandboxes.contains_key(&key));
        let is_whole = record.nodes().iter().all(|name| has(name));
        match state {
            State::Pending => {}
            State::Ready | State::Running => assert!(is_whole, "{key} is {state} without its sandboxes"),
            State::Interrupted => assert!(!is_whole, "{key} has all its sandboxes, and stays interrupted"),
            _ => panic!("{key} stays {state}"),
        }
        assert!(
            record.deadline().is_none_or(|at| at > world.now) || world.truth.is_from_backup(record),
            "{key} overran"
        );
    }
}

fn check_all_is_released(world: &mut World) {
    let live: Vec<SessionId> = world.store.live().map(|record| record.id).collect();
    live.into_iter().for_each(|id| world.cancel(id));
    world.settle();
    assert_eq!(world.store.live().count(), 0, "a cancelled session lives on");
    for node in &mut world.nodes {
        assert!(node.sandboxes.is_empty() && node.registry.next_timer().is_none(), "{} keeps a sandbox", node.name);
        assert_eq!(node.ask(SessionQuery { report_all: true, ..SessionQuery::default() }, world.now), [""; 0]);
    }
    let cluster = world.cluster().unwrap();
    for node in cluster.node_views() {
        assert_eq!((node.state, node.cpus_free, node.sessions), (NodeState::Up, CPUS, 0), "{}", node.name);
    }
    let nodes = world.nodes.len().try_into().unwrap();
    let resources = Resources { nodes, exclusive: true, ..Resources::default() };
    let id = world.create(SessionRequest { resources, ..SessionRequest::default() }).unwrap();
    world.settle();
    assert_eq!(world.record(id).state, State::Ready, "the empty cluster cannot be had whole");
}

#[test]
fn every_history_keeps_the_invariants() {
    let range = std::env::var("BERTH_SEEDS").unwrap_or("0..1000".into());
    let (first, end) = range.split_once("..").expect("BERTH_SEEDS is FIRST..END");
    let (seeds, config) = (first.parse::<u64>().unwrap()..end.parse().unwrap(), config(&SETTINGS));
    let (mut sessions, mut states) = (0, BTreeSet::new());
    for seed in seeds.clone() {
        let history = catch_unwind(AssertUnwindSafe(|| {
            let mut world = World::new(seed, 3, config.clone());
            live_through_faults(&mut world);
            heal(&mut world);
            check_agreement(&world);
            states.extend(world.store.sessions.values().map(|record| record.state));
            sessions += world.store.sessions.len();
            check_all_is_released(&mut world);
        }));
        assert!(history.is_ok(), "seed {seed} failed: BERTH_SEEDS={seed}..{} runs it alone", seed + 1);
    }
    println!("{sessions} sessions in the seeds {range}");
    let wanted =
        [State::Running, State::Interrupted, State::Completed, State::Failed, State::Cancelled, State::Expired];
    assert!(seeds.count() < 100 || wanted.iter().all(|state| states.contains(state)), "only {states:?} were reached");
}
