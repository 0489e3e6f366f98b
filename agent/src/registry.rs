//! What a node knows of its sandboxes, and decides about them. It does no I/O and is handed the time: events come in
//! as calls, and `poll` gives the effects.

mod jobs;
mod logins;
mod reconcile;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use berth_proto::units::{Span, Time};
use berth_proto::wire::ending::Cause;
use berth_proto::wire::status::Phase;
use berth_proto::wire::{self, Ending, JobStatus, SandboxKey, Status, from_agent, to_agent};
use serde::{Deserialize, Serialize};

/// A sandbox that takes longer to build has met a hung mount or name service.
const BUILD_TIMEOUT: Span = Span::minutes(2);
/// How long a process may outlive SIGKILL before it is reported; SIGKILL is then repeated at this interval.
pub const KILL_TIMEOUT: Span = Span::seconds(10);
const WARNINGS: [Span; 2] = [Span::minutes(10), Span::minutes(1)];

#[derive(Debug, PartialEq)]
pub enum Effect {
    /// Answered by `built`.
    Build(SandboxKey, Box<wire::Sandbox>),
    /// SIGUSR1 to the programs that handle it. Answered by `emptied`, once they have ended.
    Checkpoint(SandboxKey),
    /// SIGTERM to every process. Answered by `emptied`.
    Terminate(SandboxKey),
    Kill(SandboxKey),
    /// Answered by `dismantled`, or by `saving` and then that.
    Dismantle(SandboxKey),
    /// Tell the viewers the exit codes that were held back, with the reason if the sandbox has stopped.
    Release(SandboxKey, Option<Ending>),
    Forget(SandboxKey),
    Notice(SandboxKey, String),
    Send(from_agent::Kind),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Step {
    Building,
    Ready,
    Checkpointing,
    Terminating,
    Killing,
    Stuck,
    Dismantling,
    /// Remembered until the controller has stored it, so that a repeated order starts nothing.
    Ended,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    name: String,
    started_at: Time,
    deadline: Option<Time>,
    grace: Span,
    detached: bool,
    /// It is the session's only sandbox, and so can end without asking.
    alone: bool,
    step: Step,
    /// When the step runs out or, while ready, the next warning or the deadline is due.
    due: Option<Time>,
    serial: u64,
    active: u32,
    was_hung_up: bool,
    lingering: bool,
    ending: Option<Ending>,
    ended_at_ms: u64,
    jobs: Vec<JobStatus>,
    mishap: String,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Registry {
    node: String,
    #[serde(with = "crate::pairs")]
    entries: BTreeMap<SandboxKey, Entry>,
    timers: BTreeSet<(Time, SandboxKey)>,
    /// Those for which `emptied` is awaited.
    watched: BTreeSet<SandboxKey>,
    reconciling: Option<reconcile::Reconciling>,
    #[serde(skip)]
    changed: BTreeSet<SandboxKey>,
    #[serde(skip)]
    effects: VecDeque<Effect>,
}

pub fn ending(cause: Cause, reason: impl Into<String>, now: Time) -> Ending {
    Ending { cause: cause.into(), reason: reason.into(), exit_code: None, at_ms: now.0 }
}

impl Entry {
    fn status(&self, key: SandboxKey) -> Status {
        let phase = match self.step {
            Step::Building => Phase::Building,
            Step::Ready => Phase::Ready,
            Step::Checkpointing | Step::Terminating | Step::Killing | Step::Dismantling => Phase::Stopping,
            Step::Stuck => Phase::Stuck,
            Step::Ended => Phase::Ended,
        };
        let Self { serial, active, lingering, .. } = *self;
        Status {
            sandbox: Some(key),
            serial,
            phase: phase.into(),
            active,
            lingering,
            ending: self.ending.clone(),
            usage: None,
            mishap: self.mishap.clone(),
            jobs: self.jobs.clone(),
            tasks: 0,
            ended_at_ms: self.ended_at_ms,
        }
    }

    fn is_stopping(&self) -> bool {
        matches!(self.step, Step::Checkpointing | Step::Terminating | Step::Killing | Step::Stuck)
    }

    fn terminate(&mut self, key: SandboxKey, kill_at: Time, effects: &mut VecDeque<Effect>) {
        (self.step, self.due, self.lingering) = (Step::Terminating, Some(kill_at), false);
        effects.push_back(Effect::Terminate(key));
    }

    fn next_warning(&self, now: Time) -> Option<Time> {
        let deadline = self.deadline?;
        let warnings = WARNINGS.iter().map(|before| Time(deadline.0.saturating_sub(before.0)));
        warnings.into_iter().find(|&at| at > now).or(Some(deadline))
    }
}

impl Registry {
    pub fn new(node: String) -> Self {
        Self { node, ..Self::default() }
    }

    pub fn poll(&mut self) -> Option<Effect> {
        if let Some(effect) = self.effects.pop_front() {
            return Some(effect);
        }
        while let Some(key) = self.changed.pop_first() {
            if let Some(entry) = self.entries.get(&key) {
                return Some(Effect::Send(from_agent::Kind::Status(entry.status(key))));
            }
        }
        None
    }

    pub fn next_timer(&self) -> Option<Time> {
        self.timers.first().map(|&(at, _)| at)
    }

    /// The sandboxes for which `emptied` is awaited, and whether each is being stopped.
    pub fn watched(&self) -> Vec<(SandboxKey, bool)> {
        self.watched.iter().map(|key| (*key, self.entries.get(key).is_some_and(Entry::is_stopping))).collect()
    }

    pub fn is_ready(&self, key: SandboxKey) -> bool {
        self.entries.get(&key).is_some_and(|entry| entry.step == Step::Ready)
    }

    pub fn deadline(&self, key: SandboxKey) -> Option<Time> {
        self.entries.get(&key)?.deadline
    }

    /// Whether nothing is left that waiting would end.
    pub fn is_spent(&self) -> bool {
        self.entries.values().all(|entry| matches!(entry.step, Step::Ended | Step::Stuck))
    }

    /// Changes an entry, and keeps the timers, the watch and the controller up to date.
    fn update<T>(&mut self, key: SandboxKey, change: impl FnOnce(&mut Entry, &mut VecDeque<Effect>) -> T) -> Option<T> {
        let entry = self.entries.get_mut(&key)?;
        let (due, status) = (entry.due, entry.status(key));
        let result = change(entry, &mut self.effects);
        if let Some(at) = due {
            self.timers.remove(&(at, key));
        }
        self.timers.extend(entry.due.map(|at| (at, key)));
        if entry.is_stopping() || entry.lingering {
            self.watched.insert(key);
        } else {
            self.watched.remove(&key);
        }
        if entry.status(key) != status {
            entry.serial += 1;
            self.changed.insert(key);
        }
        Some(result)
    }

    fn insert(&mut self, key: SandboxKey, spec: &wire::Sandbox, now: Time) -> bool {
        if self.entries.contains_key(&key) {
            self.changed.insert(key);
            return false;
        }
        let entry = Entry {
            name: spec.name.clone(),
            started_at: now,
            deadline: (spec.deadline_ms != 0).then_some(Time(spec.deadline_ms)),
            grace: Span(spec.grace_ms),
            detached: spec.detached,
            alone: spec.nodes.len() == 1 && !spec.supervised,
            step: Step::Building,
            due: None,
            serial: 0,
            active: 0,
            was_hung_up: false,
            lingering: false,
            ending: None,
            ended_at_ms: 0,
            jobs: Vec::new(),
            mishap: String::new(),
        };
        self.entries.insert(key, entry);
        self.update(key, |entry, _| entry.due = Some(now + BUILD_TIMEOUT));
        true
    }

    pub fn start(&mut self, key: SandboxKey, spec: wire::Sandbox, now: Time) {
        if self.insert(key, &spec, now) {
            self.effects.push_back(Effect::Build(key, spec.into()));
        }
    }

    /// Takes on a sandbox only to end it: one that a dead keeper left, or whose order was refused.
    pub fn abandon(&mut self, key: SandboxKey, grace: Span, why: Ending, now: Time) {
        if self.insert(key, &wire::Sandbox::default(), now) {
            self.stop(key, why, Some(grace), now);
        }
    }

    pub fn built(&mut self, key: SandboxKey, result: Result<(), String>, now: Time) {
        match result {
            Err(why) => self.stop(key, ending(Cause::Failed, why, now), None, now),
            Ok(()) => drop(self.update(key, |entry, _| {
                if entry.step == Step::Building {
                    (entry.step, entry.due) = (Step::Ready, entry.next_warning(now));
                }
            })),
        }
    }

    pub fn set_deadline(&mut self, key: SandboxKey, deadline_ms: u64, now: Time) {
        self.update(key, |entry, _| {
            entry.deadline = (deadline_ms != 0).then_some(Time(deadline_ms));
            if entry.step == Step::Ready {
                entry.due = entry.next_warning(now);
            }
        });
    }

    pub fn spawned(&mut self, key: SandboxKey) {
        self.update(key, |entry, _| entry.active += 1);
    }

    /// A program has ended. Returns whether its viewers may be told now: if the session may end with it, they are told
    /// only once all is cleaned up and stored.
    pub fn exited(&mut self, key: SandboxKey, how: Ending, now: Time) -> bool {
        let tell = self.update(key, |entry, _| {
            entry.active = entry.active.saturating_sub(1);
            if entry.step != Step::Ready {
                entry.ending.iter_mut().for_each(|ending| ending.exit_code = ending.exit_code.or(how.exit_code));
                return false;
            }
            entry.was_hung_up |= how.cause() == Cause::HungUp;
            entry.lingering = entry.was_hung_up && entry.active == 0 && !entry.detached;
            entry.ending = Some(how);
            entry.active > 0 || entry.detached
        });
        self.stop_if_unused(key, now);
        tell.unwrap_or(true)
    }

    fn stop_if_unused(&mut self, key: SandboxKey, now: Time) {
        let unused = |entry: &&Entry| entry.alone && !entry.detached && entry.active == 0 && !entry.lingering;
        if let Some(last) = self.entries.get(&key).filter(unused).and_then(|entry| entry.ending.clone()) {
            self.stop(key, Ending { at_ms: now.0, ..last }, None, now);
        }
    }

    /// No process is left in a watched sandbox.
    pub fn emptied(&mut self, key: SandboxKey, now: Time) {
        self.update(key, |entry, effects| {
            entry.lingering = false;
            if entry.step == Step::Checkpointing {
                entry.terminate(key, now + entry.grace, effects);
            } else if entry.is_stopping() {
                (entry.step, entry.due) = (Step::Dismantling, Some(now + BUILD_TIMEOUT));
                effects.push_back(Effect::Dismantle(key));
            }
        });
        self.stop_if_unused(key, now);
    }

    /// Its files are on their way to the controller, which takes as long as it takes.
    pub fn saving(&mut self, key: SandboxKey) {
        self.update(key, |entry, _| (entry.step, entry.due) = (Step::Dismantling, None));
    }

    pub fn saved(&mut self, key: SandboxKey, mishap: String, now: Time) {
        self.update(key, |entry, _| (entry.mishap, entry.due) = (mishap, Some(now + BUILD_TIMEOUT)));
    }

    /// If something is left, the sandbox counts as stuck, and is tried again.
    pub fn dismantled(&mut self, key: SandboxKey, whole: bool, now: Time) {
        self.update(key, |entry, _| {
            (entry.step, entry.due) = if whole { (Step::Ended, None) } else { (Step::Stuck, Some(now + KILL_TIMEOUT)) };
            entry.ended_at_ms = if whole { now.0 } else { 0 };
        });
        self.acknowledge_if_done(now);
    }

    /// The first reason stands; a shorter grace does shorten the wait.
    pub fn stop(&mut self, key: SandboxKey, why: Ending, grace: Option<Span>, now: Time) {
        self.update(key, |entry, effects| {
            let kill_at = now + grace.unwrap_or(entry.grace);
            match entry.step {
                Step::Building | Step::Ready | Step::Checkpointing => {
                    entry.ending = Some(why);
                    entry.terminate(key, kill_at, effects);
                }
                Step::Terminating => entry.due = entry.due.min(Some(kill_at)),
                _ => {}
            }
        });
    }

    fn obey_stop(&mut self, stop: wire::Stop, now: Time) {
        let key = stop.sandbox.unwrap_or_default();
        let why = ending(if stop.pause { Cause::Paused } else { Cause::Stopped }, stop.reason, now);
        if stop.checkpoint_ms == 0 || !self.is_ready(key) {
            return self.stop(key, why, None, now);
        }
        self.update(key, |entry, effects| {
            let by = entry.deadline.unwrap_or(Time(u64::MAX)).min(now + Span(stop.checkpoint_ms));
            (entry.step, entry.due, entry.ending) = (Step::Checkpointing, Some(by), Some(why));
            effects.push_back(Effect::Checkpoint(key));
        });
    }

    pub fn stop_all(&mut self, why: &Ending, grace: Option<Span>, now: Time) {
        for key in self.entries.keys().copied().collect::<Vec<_>>() {
            self.stop(key, why.clone(), grace, now);
        }
    }

    pub fn tick(&mut self, now: Time) {
        while let Some(&(at, key)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.timers.pop_first();
            let why = self.update(key, |entry, effects| {
                entry.due = None;
                match (entry.step, entry.deadline) {
                    (Step::Building, _) => {
                        let why =
                            format!("the sandbox was not built in {BUILD_TIMEOUT}: a mount or the name service hangs");
                        return Some(ending(Cause::Failed, why, now));
                    }
                    (Step::Ready, Some(deadline)) if deadline > now => {
                        let left = deadline.since(at).in_words();
                        effects.push_back(Effect::Notice(key, format!("Warning: walltime ends in {left}.")));
                        entry.due = entry.next_warning(now);
                    }
                    (Step::Ready, _) => return Some(ending(Cause::Deadline, "walltime reached", now)),
                    (Step::Terminating | Step::Killing | Step::Stuck | Step::Dismantling, _) => {
                        entry.step = if entry.step == Step::Terminating { Step::Killing } else { Step::Stuck };
                        entry.due = Some(now + KILL_TIMEOUT);
                        effects.push_back(Effect::Kill(key));
                    }
                    (Step::Checkpointing, _) => entry.terminate(key, now + entry.grace, effects),
                    (Step::Ended, _) => {}
                }
                None
            });
            if let Some(why) = why.flatten() {
                self.stop(key, why, None, now);
            }
        }
        self.acknowledge_if_done(now);
    }

    /// Handles the controller's messages that need no signature.
    pub fn handle(&mut self, message: to_agent::Kind, now: Time) {
        match message {
            to_agent::Kind::Stop(stop) => self.obey_stop(stop, now),
            to_agent::Kind::Settle(settle) => self.settle(settle.sandbox.unwrap_or_default(), settle.serial),
            to_agent::Kind::Query(query) => self.report(&query, now),
            to_agent::Kind::Reconcile(order) => self.reconcile(order, now),
            _ => {}
        }
    }

    fn settle(&mut self, key: SandboxKey, serial: u64) {
        let Some(entry) = self.entries.get_mut(&key).filter(|entry| entry.serial == serial) else { return };
        entry.jobs.retain(|job| job.exit_code.is_none());
        match entry.step {
            Step::Ready => self.effects.push_back(Effect::Release(key, None)),
            Step::Stuck => self.effects.push_back(Effect::Release(key, entry.ending.clone())),
            Step::Ended => {
                self.effects.extend([Effect::Release(key, entry.ending.clone()), Effect::Forget(key)]);
                self.entries.remove(&key);
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests;
