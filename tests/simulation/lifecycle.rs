//! Random orders of everything that can happen in a session's later life, with faults in between. Only legal
//! transitions occur, no workspace changes on its way, and at the end all is released. `BERTH_SEEDS` chooses others.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};

use berth_controller::cluster::{Announcement, Archive, Errand, Instruction};
use berth_proto::api::{Action, Checkpoint, Resources, Score, SessionRequest, SnapshotAction, State, Template};
use berth_proto::document::Document;
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Walltime};
use berth_proto::wire::{Code, JobStatus, SandboxKey, job};
use serde_json::json;

use crate::world::{CPUS, PORTS, World, config};

const SETTINGS: [&str; 7] = [
    "timeouts.node_lost=15s",
    "timeouts.grace=4s",
    "timeouts.grading=40s",
    "reconcile.interval=20s",
    "vcluster.small.max_active=2",
    "vcluster.small.idle_pause=30s",
    "vcluster.small.nodes=n[1-2]",
];

/// Written apart from the controller's own table.
const LEGAL: [(&str, &str); 11] = [
    ("pending", "scheduled resuming stopping"),
    ("scheduled", "starting stopping"),
    ("starting", "ready stopping"),
    ("ready", "running collecting paused interrupted stopping"),
    ("running", "ready collecting paused interrupted stopping"),
    ("paused", "resuming pending stopping"),
    ("interrupted", "resuming pending stopping"),
    ("resuming", "ready paused pending stopping"),
    ("collecting", "grading stopping"),
    ("grading", "stopping"),
    ("stopping", "completed failed cancelled expired"),
];

fn lab(name: &str, warm: u32, is_outside: bool) -> Template {
    let step = |name: &str, needs: &[&str]| json!({"name": name, "run": "x", "needs": needs, "max_retries": 1, "timeout": "5s"});
    let mut lab = json!({
        "name": name, "warm": warm, "ports": ["web"], "health": "x", "health_interval": "20s",
        "pipelines": {"setup": [step("a", &[]), step("b", &["a"])], "collect": [step("c", &[])], "teardown": [step("d", &[])]},
    });
    if is_outside {
        lab["grader"] = "outside".into()
    } else {
        lab["rubric"] = json!([step("e", &[]), step("f", &[])])
    }
    Template::from_document(lab).unwrap()
}

fn create(world: &mut World) {
    let (now, random) = (world.now, &mut world.random);
    let resources = Resources {
        nodes: random.u32(1..=2),
        cpus: random.u32(..=CPUS),
        exclusive: random.u8(..6) == 0,
        ..Resources::default()
    };
    let request = SessionRequest {
        resources,
        detach: random.bool(),
        class: random.choice([0, 0, 3, 10]).unwrap(),
        checkpoint: random.choice([Checkpoint::None, Checkpoint::Signal]).unwrap(),
        vcluster: (random.u8(..3) == 0).then(|| "small".into()),
        template: random.choice([None, None, Some("lab"), Some("warm"), Some("outside")]).unwrap().map(Into::into),
        timeslot_start: (random.u8(..5) == 0).then(|| now + Span::seconds(random.u64(..40))),
        lifecycle: Walltime::Bounded(Span::seconds(random.u64(10..150))).into(),
        ..SessionRequest::default()
    };
    world.create(request);
}

fn ask(world: &mut World) -> Option<()> {
    let owned: Vec<_> = world.store.live().filter(|record| record.duty.is_none()).cloned().collect();
    let (record, mut random) = (world.random.choice(owned)?, world.random.fork());
    let cluster = world.cluster().filter(|cluster| cluster.record(record.id).is_some())?;
    let announcements = [Announcement::Started, Announcement::Ended, Announcement::Graded(Score::default())];
    let _ = match random.u8(..16) {
        0..7 => cluster.act(&record, *random.choice(Action::ALL)?, "ada"),
        7..9 => cluster.submit(&record, vec!["x".into()]).map(drop),
        9..12 => cluster.snapshot(&record, random.choice(["one", "two"])?, *random.choice(SnapshotAction::ALL)?),
        12 => cluster.force(&record, *random.choice(State::ALL)?, "root"),
        13 => cluster.extend(record.id, Walltime::Bounded(Span::seconds(20))),
        _ => cluster.announce(&record, random.u8(..4).to_string(), random.choice(announcements)?, "portal"),
    };
    Some(())
}

#[derive(Default)]
struct Porters {
    /// Every archive that was ever stored, and what it held.
    stored: BTreeMap<String, u64>,
}

impl Porters {
    /// `None` while the controller is away.
    fn carry(&mut self, world: &mut World, index: usize, key: SandboxKey, errand: Errand) -> Option<bool> {
        let (name, held) = (world.nodes[index].name.clone(), world.nodes[index].sandbox(key).workspace);
        world.nodes[index].wire.as_ref().filter(|_| !world.nodes[index].is_cut_off)?;
        match world.cluster()?.instruction(&name, key, errand) {
            Err(error) => return (error.code() != Code::Unavailable).then_some(false),
            Ok(Instruction::Unpack(archive)) => {
                let found = world
                    .archives
                    .get(&archive.object)
                    .unwrap_or_else(|| panic!("{key} needs an archive that was discarded"));
                assert_eq!(self.stored[&archive.object], *found);
                world.nodes[index].sandbox(key).workspace = Some(*found);
            }
            Ok(Instruction::Pack | Instruction::Evidence(_)) => {
                let object = format!("{key}/{}", self.stored.len());
                self.stored.insert(object.clone(), held.unwrap_or(0));
                world.archives.insert(object.clone(), held.unwrap_or(0));
                world
                    .cluster()?
                    .carried(&name, key, errand, Archive { object, ..Archive::default() }, Vec::new())
                    .unwrap();
                // The porter hears that it is done only once that is stored.
                world.flush_store();
            }
            Ok(Instruction::Nothing | Instruction::Outputs) => {}
        }
        Some(true)
    }

    /// Does the next thing that a sandbox is owed. Returns whether there was one.
    fn work(&mut self, world: &mut World, index: usize, key: SandboxKey, succeeds: bool) -> bool {
        let Some(sandbox) = world.nodes[index].sandboxes.get(&key) else { return false };
        if let Some(job) = sandbox.jobs.first().cloned() {
            let is_carried = match job.kind {
                Some(job::Kind::Transfer(_)) if succeeds => self.carry(world, index, key, Errand::Job(job.id)),
                _ => Some(succeeds),
            };
            let Some(is_done) = is_carried.or((!world.nodes[index].registry.is_ready(key)).then_some(false)) else {
                return false;
            };
            let written =
                matches!(job.kind, Some(job::Kind::Task(_) | job::Kind::Step(_))).then(|| world.random.u64(1..));
            world.on_node(index, |node, _, _| {
                let Some(sandbox) = node.sandboxes.get_mut(&key) else { return };
                sandbox.jobs.remove(0);
                sandbox.workspace = written.or(sandbox.workspace);
                let result = JobStatus { id: job.id, exit_code: Some((!is_done).into()), error: String::new() };
                node.registry.job_ended(key, matches!(job.kind, Some(job::Kind::Task(_))), result);
            });
            return true;
        }
        if sandbox.is_dismantling && sandbox.workspace.is_some() {
            let is_settled = self.carry(world, index, key, Errand::Workspace).is_some();
            world.nodes[index].sandbox(key).workspace.take_if(|_| is_settled);
            return is_settled;
        }
        world.on_node(index, |node, truth, now| node.work(key, succeeds, truth, now))
    }

    fn settle(&mut self, world: &mut World) {
        for _ in 0..10_000 {
            let mut has_moved = world.step_store();
            for index in 0..world.nodes.len() {
                has_moved |= world.connect(index) | world.deliver_down(index) | world.deliver_up(index);
                for key in world.nodes[index].sandboxes.keys().copied().collect::<Vec<_>>() {
                    has_moved |= self.work(world, index, key, true);
                }
            }
            if !has_moved {
                return;
            }
        }
        panic!("the cluster never comes to rest");
    }

    fn run(&mut self, world: &mut World, seconds: u64) {
        for _ in 0..seconds {
            world.tick();
            self.settle(world);
        }
    }
}

fn check_bookings(world: &World) {
    for node in &world.nodes {
        let parts = world
            .store
            .live()
            .flat_map(|record| &record.parts)
            .filter(|part| !part.gone && part.booking.node == node.name);
        let bookings: Vec<_> = parts.map(|part| &part.booking).collect();
        let taken: Vec<_> = bookings.iter().flat_map(|booking| booking.cpus.iter().chain(&booking.ports)).collect();
        assert_eq!(
            taken.iter().collect::<BTreeSet<_>>().len(),
            taken.len(),
            "a CPU or a port of {} is booked twice",
            node.name
        );
        assert!(bookings.iter().filter(|booking| booking.exclusive).count() <= 1, "{} is booked twice", node.name);
    }
}

fn live(world: &mut World, porters: &mut Porters) {
    for _ in 0..1200 {
        let index = world.random.usize(..world.nodes.len());
        let key = world.random.choice(world.nodes[index].sandboxes.keys().copied());
        match (world.random.u16(..400), key) {
            (0..12, _) => create(world),
            (12..45, _) => _ = ask(world),
            (45..52, Some(key)) => world.on_node(index, |node, _, _| node.spawn(key)),
            (52..58, Some(key)) => world.on_node(index, |node, truth, now| node.exit(key, Some(0), truth, now)),
            (58..150, Some(key)) => _ = porters.work(world, index, key, true),
            (150..156, Some(key)) => _ = porters.work(world, index, key, false),
            (156..215, _) => _ = world.deliver_down(index),
            (215..275, _) => _ = world.deliver_up(index),
            (275..330, _) => _ = world.step_store(),
            (330..345, _) => porters.settle(world),
            (345..370, _) => world.tick(),
            (370..372, _) => porters.run(world, 16),
            (372..375, _) => world.crash(index == 0),
            (375..378, _) => world.disconnect(index, key.is_some()),
            (378, _) => world.nodes[index].is_cut_off = true,
            (379, _) => world.on_node(index, |node, truth, now| node.replace_keeper(truth, now)),
            (380, _) => world.nodes[index].upgrade(),
            (381..384, _) => world.nodes[index].is_cut_off = false,
            _ => {
                world.start_controller();
                world.connect(index);
            }
        }
        check_bookings(world);
    }
}

/// Whatever is under way moves on within the longest timeout.
fn check_rest(world: &mut World, porters: &mut Porters) {
    let may_rest = [State::Pending, State::Scheduled, State::Ready, State::Running, State::Paused, State::Interrupted];
    let under_way = world
        .store
        .live()
        .filter(|record| !may_rest.contains(&record.state) || record.is_over() || record.leaving.is_some());
    let before: Vec<_> = under_way.map(|record| (record.id, record.revision)).collect();
    porters.run(world, 45);
    for (id, revision) in before {
        assert!(world.record(id).revision > revision, "{} is stuck", json!(world.record(id)));
    }
}

fn check_all_is_released(world: &mut World, porters: &mut Porters) {
    ["lab", "warm", "outside"].iter().for_each(|name| drop(world.cluster().unwrap().delete_template(name)));
    world.store.live().map(|record| record.id).collect::<Vec<SessionId>>().into_iter().for_each(|id| world.cancel(id));
    porters.run(world, 12);
    assert_eq!(world.store.live().next().map(|record| json!(record).to_string()), None, "a cancelled session lives on");
    assert!(world.nodes.iter().all(|node| node.sandboxes.is_empty()), "a sandbox is left");
    for record in world.store.sessions.values() {
        let snapshots = record.workspace.snapshots.iter().flat_map(|snapshot| snapshot.archives.values());
        let mut kept = snapshots.chain(record.work.evidence.as_ref().map(|(archive, _)| archive));
        assert!(
            kept.all(|archive| world.archives.contains_key(&archive.object)),
            "session {} has lost an archive",
            record.id
        );
    }
    let ports: Vec<_> = (0..PORTS).map(|port| port.to_string()).collect();
    let cluster = world.cluster().unwrap();
    cluster.apply_template(Template { name: "all".into(), ports, ..Template::default() }, Vec::new()).unwrap();
    let resources = Resources { nodes: 3, cpus: CPUS, exclusive: true, ..Resources::default() };
    let id =
        world.create(SessionRequest { resources, template: Some("all".into()), ..SessionRequest::default() }).unwrap();
    porters.settle(world);
    assert_eq!(world.record(id).state, State::Ready, "the empty cluster cannot be had whole");
}

fn history(seed: u64) -> World {
    let (mut world, mut porters) = (World::new(seed, 3, config(&SETTINGS)), Porters::default());
    world.truth.has_templates = true;
    for template in [lab("lab", 0, false), lab("warm", 1, false), lab("outside", 0, true)] {
        world.cluster().unwrap().apply_template(template, Vec::new()).unwrap();
    }
    world.flush_store();
    live(&mut world, &mut porters);
    world.start_controller();
    world.nodes.iter_mut().for_each(|node| node.is_cut_off = false);
    porters.run(&mut world, 12);
    for name in ["n1", "n2", "n3"] {
        world.cluster().unwrap().set_drain(name, None).unwrap();
    }
    porters.run(&mut world, 30);
    check_rest(&mut world, &mut porters);
    check_all_is_released(&mut world, &mut porters);
    world
}

#[test]
fn every_order_of_events_is_legal_and_releases_all() {
    let range = std::env::var("BERTH_SEEDS").unwrap_or("0..200".into());
    let (first, end) = range.split_once("..").expect("BERTH_SEEDS is FIRST..END");
    let (seeds, mut seen, mut scores) = (first.parse::<u64>().unwrap()..end.parse().unwrap(), BTreeSet::new(), 0);
    for seed in seeds.clone() {
        let world = catch_unwind(AssertUnwindSafe(|| history(seed)));
        let world =
            world.unwrap_or_else(|_| panic!("seed {seed} failed: BERTH_SEEDS={seed}..{} runs it alone", seed + 1));
        seen.extend(world.store.transitions.iter().map(|(from, to)| (from.word(), to.word())));
        scores += world.store.sessions.values().filter(|record| record.work.score.is_some()).count();
    }
    let legal: BTreeSet<_> = LEGAL.iter().flat_map(|(from, all)| all.split(' ').map(|to| (*from, to))).collect();
    assert_eq!(seen.difference(&legal).collect::<Vec<_>>(), [&("", ""); 0], "illegal transitions");
    // Only a restore that fails on a full cluster takes this way.
    seen.insert(("resuming", "pending"));
    let missed: Vec<_> = legal.difference(&seen).collect();
    assert!(seeds.count() < 200 || missed.is_empty() && scores > 0, "never reached: {missed:?}");
}

#[test]
fn a_workspace_comes_back_as_it_was_left_whenever_the_controller_dies() {
    for steps in 0..40 {
        let (mut world, mut porters) = (World::new(steps, 2, config(&SETTINGS)), Porters::default());
        let id = world.create(SessionRequest { detach: true, ..SessionRequest::default() }).unwrap();
        porters.settle(&mut world);
        let place = |world: &World| {
            (world.nodes.iter().position(|node| !node.sandboxes.is_empty()).unwrap(), world.record(id).sandbox())
        };
        let ((index, key), record) = (place(&world), world.record(id).clone());
        world.nodes[index].sandbox(key).workspace = Some(42);
        let cluster = world.cluster().unwrap();
        cluster.set_drain(&record.nodes()[0], Some("to move it".into())).unwrap();
        [Action::Pause, Action::Resume].into_iter().for_each(|action| cluster.act(&record, action, "ada").unwrap());
        world.flush_store();
        for _ in 0..steps {
            let key = world.record(id).sandbox();
            let _ = world.step_store()
                || (0..2).any(|node| {
                    world.deliver_down(node) || world.deliver_up(node) || porters.work(&mut world, node, key, true)
                });
        }
        world.crash(steps % 2 == 0);
        world.start_controller();
        porters.run(&mut world, 2);
        let (moved_to, key) = place(&world);
        assert_eq!(
            (world.record(id).state, moved_to, world.nodes[moved_to].sandbox(key).workspace),
            (State::Ready, 1 - index, Some(42))
        );
    }
}
