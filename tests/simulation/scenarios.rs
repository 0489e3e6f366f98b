//! Reconciliation, one named fault at a time. The rig's invariants hold throughout.

use berth_proto::api::{NodeState, Resources, SessionRequest, State};
use berth_proto::ids::SessionId;
use berth_proto::wire::{SandboxKey, SessionQuery};

use crate::node::Signal;
use crate::store::Store;
use crate::world::{World, config};

fn world(nodes: usize, settings: &[&str]) -> World {
    World::new(1, nodes, config(settings))
}

/// A session with one program on its first node.
fn running(world: &mut World, request: SessionRequest) -> SandboxKey {
    let id = world.create(request).unwrap();
    world.settle();
    let (key, names) = (world.record(id).sandbox(), world.record(id).nodes());
    let index = world.nodes.iter().position(|node| node.name == names[0]).unwrap();
    world.on_node(index, |node, _, _| node.spawn(key));
    world.settle();
    assert_eq!(world.record(id).state, State::Running);
    key
}

fn with_session(settings: &[&str]) -> (World, SandboxKey) {
    let mut world = world(1, settings);
    let key = running(&mut world, SessionRequest::default());
    (world, key)
}

fn state(world: &World, key: SandboxKey) -> State {
    world.record(key.id()).state
}

/// Stops with the query on its way.
fn reconnect(world: &mut World) {
    world.disconnect(0, true);
    world.connect(0);
    world.flush_store();
}

/// Stops with the verdict on its way.
fn report(world: &mut World) {
    while world.deliver_down(0) | world.deliver_up(0) {}
    world.flush_store();
}

fn lose_database(world: &mut World) {
    world.restore(Store::default());
    world.start_controller();
}

/// Of each round: whether it was acknowledged, and how many it killed, kept and failed to kill.
fn rounds(world: &World) -> Vec<(bool, usize, usize, usize)> {
    world.rounds.iter().map(|round| (round.is_acknowledged, round.killed, round.preserved, round.failed)).collect()
}

#[test]
fn commands_in_the_middle_of_a_round_wait_for_the_ack() {
    for after_report in [false, true] {
        let (mut world, old) = with_session(&[]);
        while world.cluster().unwrap().link_to("n1").unwrap().1 {
            world.settle();
            world.tick();
        }
        world.flush_store();
        if after_report {
            report(&mut world);
        }
        let new = world.create(SessionRequest::default()).unwrap();
        world.cancel(old.id());
        world.flush_store();
        assert_eq!(world.record(new).state, State::Starting);
        assert_eq!(world.nodes[0].wire.as_ref().unwrap().down.len(), 1);
        world.settle();
        assert_eq!((state(&world, old), world.record(new).state), (State::Cancelled, State::Ready));
    }
}

#[test]
fn a_mux_that_dies_before_its_ack_costs_only_the_round() {
    let (mut world, key) = with_session(&[]);
    reconnect(&mut world);
    report(&mut world);
    world.deliver_down(0);
    world.disconnect(0, false);
    world.settle();
    assert_eq!(rounds(&world), [(false, 0, 0, 0), (true, 0, 1, 0)]);
    assert_eq!(state(&world, key), State::Running);
}

#[test]
fn a_keeper_that_dies_before_its_ack_interrupts_its_sessions() {
    let (mut world, key) = with_session(&[]);
    reconnect(&mut world);
    report(&mut world);
    world.on_node(0, |node, truth, now| node.replace_keeper(truth, now));
    world.settle();
    assert_eq!(state(&world, key), State::Interrupted);
    assert!(world.nodes[0].sandboxes.is_empty());
}

#[test]
fn a_late_ack_counts_as_a_failure_keeps_the_sessions_and_is_asked_for_again() {
    let (mut world, key) = with_session(&[]);
    reconnect(&mut world);
    report(&mut world);
    for _ in 0..30 {
        assert_eq!(rounds(&world), []);
        world.tick();
        world.flush_store();
    }
    assert_eq!((rounds(&world), state(&world, key)), (vec![(false, 0, 0, 0)], State::Running));
    world.settle();
    assert_eq!((rounds(&world), state(&world, key)), (vec![(false, 0, 0, 0), (true, 0, 1, 0)], State::Running));
}

#[test]
fn a_controller_that_dies_before_the_report_asks_again_and_learns_of_an_exit() {
    let (mut world, kept) = with_session(&[]);
    let ended = running(&mut world, SessionRequest::default());
    reconnect(&mut world);
    world.deliver_down(0);
    world.crash(false);
    world.on_node(0, |node, truth, now| node.exit(ended, Some(3), truth, now));
    world.run(10);
    assert_eq!(world.nodes[0].sandbox(ended).held, 1);
    world.start_controller();
    world.settle();
    assert_eq!((state(&world, kept), state(&world, ended)), (State::Running, State::Failed));
    assert_eq!(world.record(ended.id()).exit_code, Some(3));
}

#[test]
fn a_kill_that_fails_is_reported_and_tried_again() {
    let (mut world, key) = with_session(&[]);
    world.nodes[0].sandbox(key).dies_of = Signal::Never;
    lose_database(&mut world);
    world.run(4);
    assert!(world.nodes[0].sandbox(key).signalled == Signal::Term);
    world.run(11);
    assert_eq!(rounds(&world), [(true, 0, 0, 1)]);
    let node = world.cluster().unwrap().node_view("n1").unwrap();
    assert_eq!((node.state, node.orphans), (NodeState::Drained, vec![key.to_string()]));
    let kills = world.nodes[0].sandbox(key).kills;
    world.run(10);
    assert_eq!(world.nodes[0].sandbox(key).kills, kills + 1);
    world.nodes[0].sandbox(key).dies_of = Signal::Kill;
    world.settle();
    assert!(world.nodes[0].sandboxes.is_empty());
    assert_eq!(world.cluster().unwrap().node_view("n1").unwrap().orphans, [""; 0]);
}

#[test]
fn of_two_sessions_with_one_name_on_two_agents_only_the_unknown_one_is_killed() {
    let mut world = world(2, &[]);
    let resources = Resources { exclusive: true, ..Resources::default() };
    let request = SessionRequest { name: Some("work".into()), resources, ..SessionRequest::default() };
    let known = running(&mut world, request.clone());
    let backup = world.store.clone();
    running(&mut world, request);
    world.restore(backup);
    world.start_controller();
    world.settle();
    assert_eq!(world.nodes.iter().flat_map(|node| node.sandboxes.keys()).collect::<Vec<_>>(), [&known]);
    assert_eq!(state(&world, known), State::Running);
}

#[test]
fn an_old_session_is_not_taken_for_a_new_one_of_its_number() {
    let (mut world, old) = with_session(&[]);
    lose_database(&mut world);
    world.connect(0);
    assert_eq!(world.create(SessionRequest::default()), Some(old.id()));
    world.settle();
    let new = world.record(old.id()).sandbox();
    assert_ne!(new, old);
    assert_eq!(world.nodes[0].sandboxes.keys().collect::<Vec<_>>(), [&new]);
    assert_eq!((rounds(&world), state(&world, new)), (vec![(true, 1, 0, 0)], State::Ready));
}

#[test]
fn an_outage_of_five_seconds_keeps_everything() {
    let (mut world, first) = with_session(&[]);
    let second = running(&mut world, SessionRequest { detach: true, ..SessionRequest::default() });
    world.crash(false);
    world.run(5);
    world.start_controller();
    world.settle();
    assert_eq!(rounds(&world), [(true, 0, 2, 0)]);
    assert_eq!((state(&world, first), state(&world, second)), (State::Running, State::Running));
}

#[test]
fn orphans_are_only_listed_if_the_operator_says_so() {
    let (mut world, key) = with_session(&["reconcile.orphans=report"]);
    lose_database(&mut world);
    world.run(150);
    assert!(world.nodes[0].sandbox(key).signalled == Signal::None);
    assert_eq!(world.cluster().unwrap().node_view("n1").unwrap().orphans, [key.to_string()]);
    assert_eq!(world.create(SessionRequest::default()), Some(SessionId(key.session + 1)));
}

#[test]
fn a_query_for_some_sessions_reports_only_those() {
    let (mut world, _) = with_session(&[]);
    let wanted = running(&mut world, SessionRequest::default());
    let session_ids = vec![wanted.to_string(), SandboxKey { run: 7, ..wanted }.to_string(), "nonsense".into()];
    let reported = world.nodes[0].ask(SessionQuery { session_ids, ..SessionQuery::default() }, world.now);
    assert_eq!(reported, [wanted.to_string()]);
}

#[test]
fn a_daemon_that_outlives_its_terminal_keeps_the_session_through_a_restart() {
    let (mut world, key) = with_session(&[]);
    world.nodes[0].sandbox(key).has_daemon = true;
    world.on_node(0, |node, truth, now| node.exit(key, None, truth, now));
    world.crash(false);
    world.start_controller();
    world.run(70);
    assert_eq!(state(&world, key), State::Running);
    world.nodes[0].sandbox(key).has_daemon = false;
    world.settle();
    assert_eq!(state(&world, key), State::Completed);
}
