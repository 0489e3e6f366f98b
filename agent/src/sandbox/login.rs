//! What PAM grants a session's owner. The modules run once for each sandbox, in a child of their own, and what they set
//! is copied from there: none of them can then move a program out of its sandbox, or stay in the keeper.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit};
use serde::{Deserialize, Serialize};

use super::account::Account;
use super::program::USUAL_DESCRIPTORS;
use crate::sys::pam;

const LONGEST_ANSWER: u64 = 1 << 20;
/// Its order is part of the keeper's handover format.
const RESOURCES: [Resource; 16] = {
    use Resource::*;
    [Cpu, Fsize, Data, Stack, Core, Rss, Nproc, Nofile, Memlock, As, Locks, Sigpending, Msgqueue, Nice, Rtprio, Rttime]
};

#[derive(Serialize, Deserialize)]
pub(crate) struct Login {
    /// Soft and hard, for each of `RESOURCES`.
    limits: Vec<(Option<u64>, Option<u64>)>,
    priority: i32,
    umask: u32,
    variables: BTreeMap<String, String>,
}

impl Login {
    /// Needs root, and can hang.
    pub(super) fn ask_pam(service: &str, user: &str) -> Result<Self> {
        let root = Account::default();
        let answer = root.run(&[], LONGEST_ANSWER, || {
            // The modules start from what a program would have without them.
            let limit = rustix::process::getrlimit(Resource::Nofile);
            let current = limit.current.min(Some(USUAL_DESCRIPTORS));
            rustix::process::setrlimit(Resource::Nofile, Rlimit { current, ..limit })?;
            rustix::process::setpriority_process(None, 0)?;
            Ok(serde_json::to_vec(&pam::Library::load()?.in_session(service, user, Self::of_this_process)?)?)
        });
        let refusal = || format!("the node's PAM service {service:?} does not admit {user}; ask the node's operator");
        Ok(serde_json::from_slice(&answer.with_context(refusal)?)?)
    }

    fn of_this_process(variables: Vec<String>) -> Self {
        let pairs = variables.iter().filter_map(|variable| variable.split_once('='));
        Self {
            limits: RESOURCES.map(rustix::process::getrlimit).map(|limit| (limit.current, limit.maximum)).into(),
            priority: rustix::process::getpriority_process(None).unwrap_or(0),
            umask: rustix::process::umask(Mode::from_raw_mode(0o022)).bits(),
            variables: pairs.map(|(name, value)| (name.into(), value.into())).collect(),
        }
    }

    /// The session's own variables win.
    pub(super) fn fill_in(&mut self, variables: &mut BTreeMap<String, String>) {
        for (name, value) in std::mem::take(&mut self.variables) {
            variables.entry(name).or_insert(value);
        }
    }

    /// Before root is given up, since a limit may rise.
    pub(super) fn apply(&self) -> Result<()> {
        for (&resource, &(current, maximum)) in RESOURCES.iter().zip(&self.limits) {
            let set = rustix::process::setrlimit(resource, Rlimit { current, maximum });
            set.with_context(|| format!("cannot set the limit {resource:?} that PAM gave"))?;
        }
        rustix::process::umask(Mode::from_raw_mode(self.umask));
        Ok(rustix::process::setpriority_process(None, self.priority)?)
    }
}
