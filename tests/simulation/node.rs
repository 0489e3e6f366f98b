//! A node: the real registry, over a model of the keeper and the kernel.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use berth_agent::registry::{Effect, Registry, ending};
use berth_controller::cluster::{Link, Message};
use berth_proto::units::{Span, Time};
use berth_proto::wire::ending::Cause;
use berth_proto::wire::{Ending, Job, SandboxKey, SessionQuery, from_agent, job, order, to_agent};

use crate::store::Store;
use crate::truth::{BUILD_FAILURE, Truth, exit_reason};

/// One connection: ordered both ways, and what is in flight is lost with it.
pub(crate) struct Wire {
    pub(crate) link: Link,
    pub(crate) down: VecDeque<Message>,
    pub(crate) up: VecDeque<from_agent::Kind>,
    /// The round of the last query sent, and those whose acknowledgement has reached the controller.
    pub(crate) asked: Option<u64>,
    pub(crate) acknowledged: BTreeSet<u64>,
}

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) enum Signal {
    #[default]
    None,
    Term,
    Kill,
    /// No signal gets this far.
    Never,
}

#[derive(Default)]
pub(crate) struct Sandbox {
    pub(crate) programs: u32,
    /// Exit codes that viewers still wait for.
    pub(crate) held: u32,
    pub(crate) deadline: Option<Time>,
    pub(crate) signalled: Signal,
    /// The weakest signal that ends its processes.
    pub(crate) dies_of: Signal,
    pub(crate) kills: u32,
    /// A process that is no program, such as a tmux server.
    pub(crate) has_daemon: bool,
    pub(crate) is_removed: bool,
    building_since: Option<Time>,
    pub(crate) is_dismantling: bool,
    pub(crate) jobs: Vec<Job>,
    jobs_begun: BTreeSet<u64>,
    /// Stands for what the workspace holds, until a porter has seen to it.
    pub(crate) workspace: Option<u64>,
    ends_with_programs: bool,
    /// There is a reason to end it that the controller need not know of.
    may_end: bool,
}

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) registry: Registry,
    /// Those that have a record on disk.
    pub(crate) sandboxes: BTreeMap<SandboxKey, Sandbox>,
    pub(crate) wire: Option<Wire>,
    /// Nothing passes between it and the controller.
    pub(crate) is_cut_off: bool,
    pub(crate) heard: Time,
}

impl Node {
    pub(crate) fn new(name: String, now: Time) -> Self {
        let registry = Registry::new(name.clone());
        Self { name, registry, sandboxes: BTreeMap::new(), wire: None, is_cut_off: false, heard: now }
    }

    pub(crate) fn obey(&mut self, message: Message, now: Time) {
        match message {
            Message::Plain(message) => self.registry.handle(message, now),
            Message::Order(key, order::Kind::Start(spec)) => self.registry.start(key, spec, now),
            Message::Order(key, order::Kind::DeadlineMs(at)) => {
                self.sandboxes.entry(key).and_modify(|sandbox| sandbox.deadline = (at != 0).then_some(Time(at)));
                self.registry.set_deadline(key, at, now);
            }
            Message::Order(key, order::Kind::Job(job)) => {
                if self.registry.job_ordered(key, job.id, matches!(job.kind, Some(job::Kind::Task(_)))) {
                    assert!(
                        self.sandbox(key).jobs_begun.insert(job.id),
                        "the job {} of {key} was started twice",
                        job.id
                    );
                    self.sandbox(key).jobs.push(job);
                }
            }
            Message::Order(_, order::Kind::Spawn(_)) => panic!("a spawn came on the control stream"),
            Message::Order(_, order::Kind::Slurm(_)) => panic!("the simulation has no Slurm"),
        }
    }

    pub(crate) fn tick(&mut self, truth: &mut Truth, now: Time) {
        for (key, sandbox) in &mut self.sandboxes {
            let is_overdue = sandbox.deadline.is_some_and(|at| at <= now);
            let hangs = sandbox.building_since.is_some_and(|since| now.since(since) >= Span::minutes(2));
            truth.overdue.extend(is_overdue.then_some(*key));
            truth.failed_builds.extend(hangs.then_some(*key));
            sandbox.may_end |= is_overdue || hangs;
        }
        self.registry.tick(now);
    }

    pub(crate) fn carry_out_effects(&mut self, store: &Store, truth: &mut Truth, now: Time) {
        while let Some(effect) = self.registry.poll() {
            match effect {
                Effect::Build(key, spec) => {
                    assert!(truth.built.insert((self.name.clone(), key)), "{key} was started twice");
                    assert!(store.sessions.contains_key(&key.id()), "{key} was started before it was stored");
                    let sandbox = Sandbox {
                        deadline: (spec.deadline_ms != 0).then_some(Time(spec.deadline_ms)),
                        dies_of: Signal::Term,
                        building_since: Some(now),
                        ends_with_programs: !spec.detached && spec.nodes.len() == 1 && !spec.supervised,
                        ..Sandbox::default()
                    };
                    assert!(self.sandboxes.insert(key, sandbox).is_none(), "{key} was built over itself");
                }
                Effect::Terminate(key) => {
                    let is_wanted = store.wanting(&self.name, key).is_some();
                    let has_exit = truth.exits.iter().any(|(exited, _)| *exited == key);
                    let was_hung_up = truth.exits.contains(&(key, None));
                    let sandbox = self.sandbox(key);
                    let is_unused = has_exit && sandbox.programs == 0 && !(was_hung_up && sandbox.has_daemon);
                    let may_end = sandbox.may_end || sandbox.ends_with_programs && is_unused;
                    assert!(may_end || !is_wanted, "the known session {key} was killed");
                    sandbox.signalled = Signal::Term;
                }
                Effect::Kill(key) => {
                    let sandbox = self.sandbox(key);
                    assert!(sandbox.signalled >= Signal::Term, "{key} got SIGKILL without SIGTERM");
                    (sandbox.signalled, sandbox.kills) = (Signal::Kill, sandbox.kills + 1);
                }
                Effect::Dismantle(key) => self.sandbox(key).is_dismantling = true,
                Effect::Release(key, _) => self.sandbox(key).held = 0,
                Effect::Forget(key) => {
                    let sandbox = self.sandboxes.remove(&key).unwrap();
                    assert!(sandbox.is_removed && sandbox.held == 0, "{key} was forgotten too early");
                    assert!(store.wanting(&self.name, key).is_none(), "{key} was forgotten before its end was stored");
                }
                Effect::Checkpoint(key) => {
                    assert!(store.wanting(&self.name, key).is_none(), "the known session {key} was preempted");
                    self.registry.emptied(key, now);
                }
                Effect::Notice(..) => {}
                Effect::Send(message) => self.wire.iter_mut().for_each(|wire| wire.up.push_back(message.clone())),
            }
        }
    }

    pub(crate) fn sandbox(&mut self, key: SandboxKey) -> &mut Sandbox {
        self.sandboxes.get_mut(&key).unwrap_or_else(|| panic!("there is no sandbox {key}"))
    }

    pub(crate) fn spawn(&mut self, key: SandboxKey) {
        if self.registry.is_ready(key) {
            self.sandbox(key).programs += 1;
            self.registry.spawned(key);
        }
    }

    /// `None` is a hang-up.
    pub(crate) fn exit(&mut self, key: SandboxKey, exit: Option<i32>, truth: &mut Truth, now: Time) {
        if self.sandbox(key).programs == 0 {
            return;
        }
        truth.exits.insert((key, exit));
        let cause = if exit.is_some() { Cause::Exited } else { Cause::HungUp };
        let how = Ending { exit_code: exit.or(Some(129)), ..ending(cause, exit_reason(exit), now) };
        let may_tell = self.registry.exited(key, how, now);
        let sandbox = self.sandbox(key);
        sandbox.programs -= 1;
        sandbox.held += u32::from(!may_tell && exit.is_some());
    }

    /// Lets the kernel do the next thing that it owes a sandbox, and returns whether there was one.
    pub(crate) fn work(&mut self, key: SandboxKey, succeeds: bool, truth: &mut Truth, now: Time) -> bool {
        let is_watched = self.registry.watched().iter().any(|(watched, _)| *watched == key);
        let sandbox = self.sandbox(key);
        let is_dying = sandbox.signalled >= sandbox.dies_of;
        if sandbox.building_since.take().is_some() {
            sandbox.may_end |= !succeeds;
            truth.failed_builds.extend((!succeeds).then_some(key));
            self.registry.built(key, if succeeds { Ok(()) } else { Err(BUILD_FAILURE.into()) }, now);
        } else if std::mem::take(&mut sandbox.is_dismantling) {
            sandbox.is_removed = succeeds;
            self.registry.dismantled(key, succeeds, now);
        } else if is_dying && sandbox.programs > 0 {
            self.exit(key, Some(143), truth, now);
        } else if is_dying && sandbox.has_daemon {
            sandbox.has_daemon = false;
        } else if is_watched && sandbox.programs == 0 && !sandbox.has_daemon {
            self.registry.emptied(key, now);
        } else {
            return false;
        }
        true
    }

    /// The next keeper finds the records on disk, and what is left of the processes.
    pub(crate) fn replace_keeper(&mut self, truth: &mut Truth, now: Time) {
        (self.registry, self.wire) = (Registry::new(self.name.clone()), None);
        truth.lost.insert(self.name.clone(), now);
        for (key, old) in &mut self.sandboxes {
            let has_daemon = old.has_daemon || old.programs > 0;
            *old = Sandbox { has_daemon, dies_of: old.dies_of, may_end: true, ..Sandbox::default() };
            self.registry.abandon(*key, Span::seconds(5), ending(Cause::Lost, "its agent died", now), now);
        }
    }

    pub(crate) fn upgrade(&mut self) {
        self.registry = serde_json::from_str(&serde_json::to_string(&self.registry).unwrap()).unwrap();
        self.wire = None;
    }

    /// The ids that the registry reports.
    pub(crate) fn ask(&mut self, query: SessionQuery, now: Time) -> Vec<String> {
        self.registry.handle(to_agent::Kind::Query(query), now);
        let Some(Effect::Send(from_agent::Kind::Report(report))) = self.registry.poll() else { panic!("no report") };
        report.sessions.into_iter().map(|session| session.command_id).collect()
    }
}
