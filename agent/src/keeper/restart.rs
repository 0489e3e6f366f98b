//! A restart that keeps shells: one keeper leaves with its sandboxes running, and the next takes them from the deposit.
//! Their processes are not its children, so it learns when they end, but not how.

use std::time::{Duration, Instant};

use anyhow::Result;
use tracing::info;

use super::Keeper;
use super::state::{Role, State};
use crate::ring::Ring;
use crate::sandbox::porter::SALVAGE;
use crate::sys::process::{FAILURE, ProcessId};

pub(super) const UNKNOWN_EXIT: &str = "its exit code is unknown, since the node's agent was restarted while it ran";
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

impl State {
    /// Makes a former keeper's state this process's own.
    pub(super) fn take_over(mut self) -> Result<Self> {
        self.claim()?;
        self.strays = self.children().map(|child| child.id).collect();
        self.was_restarted = true;
        // A mux that died with its keeper has left no counts.
        let rings = self.terminals.values().filter_map(|terminal| Ring::open(&terminal.open.as_ref()?.0).ok());
        rings.for_each(|ring| _ = ring.recover(None));
        Ok(self)
    }
}

impl Keeper {
    /// Ends the keeper, and nothing else.
    pub(super) fn leave(mut self) -> Result<()> {
        self.manager.stopping();
        self.mux.stop();
        self.reap();
        self.carry_out_effects();
        info!(terminals = self.state.terminals.len(), "keeper_leaving");
        self.deposit.flush(&self.manager, &mut self.state)
    }

    pub(super) fn notice_strays(&mut self) {
        if self.state.strays.is_empty() {
            return;
        }
        let strays = self.state.children().filter(|child| self.state.strays.contains(&child.id));
        for id in strays.filter(|child| child.has_ended()).map(|child| child.id).collect::<Vec<_>>() {
            self.state.strays.remove(&id);
            self.stray_ended(id);
        }
    }

    fn stray_ended(&mut self, id: ProcessId) {
        match self.state.roles.remove(&id) {
            // What it has left behind tells whether it finished.
            Some(Role::Builder(key)) => self.build_ended(key, 0),
            Some(Role::Errand(errand)) => self.errand_ended(errand),
            // These two are safe to repeat.
            Some(Role::Dismantler(key)) => self.dismantle(key),
            Some(Role::Porter(key, SALVAGE)) => {
                self.state.sandboxes.entry(key).and_modify(|sandbox| _ = sandbox.porters.remove(&SALVAGE));
                self.dismantle(key);
            }
            Some(Role::Porter(key, job)) => self.porter_ended(key, job, FAILURE.into()),
            Some(Role::Program(terminal)) => self.program_ended(terminal, None),
            None => {}
        }
    }

    /// The orphans of strays go to init, so nothing wakes the keeper when the last of a sandbox's has ended.
    pub(super) fn keep_looking(&mut self) {
        if self.state.was_restarted && self.next_look.is_none() && !self.state.registry.watched().is_empty() {
            self.next_look = Some((Instant::now() + LOOK_INTERVAL, LOOK_INTERVAL));
        }
    }
}
