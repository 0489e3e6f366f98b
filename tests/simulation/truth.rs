//! What really happened, against which every stored state and reason is checked.

use std::collections::{BTreeMap, BTreeSet};

use berth_controller::cluster::SessionRecord;
use berth_proto::api::State;
use berth_proto::ids::SessionId;
use berth_proto::units::Time;
use berth_proto::wire::SandboxKey;

pub(crate) const BUILD_FAILURE: &str = "the mount failed";

#[derive(Default)]
pub(crate) struct Truth {
    /// With the time of creation, since a restored database gives numbers out again.
    pub(crate) cancelled: BTreeSet<(SessionId, Time)>,
    /// The exit code, or `None` for a hang-up.
    pub(crate) exits: BTreeSet<(SandboxKey, Option<i32>)>,
    pub(crate) failed_builds: BTreeSet<SandboxKey>,
    /// Sandboxes whose node saw the deadline that it had been given pass.
    pub(crate) overdue: BTreeSet<SandboxKey>,
    /// When each node's keeper last died, or the node was last silent for `node_lost`.
    pub(crate) lost: BTreeMap<String, Time>,
    pub(crate) restored: Option<Time>,
    /// Sessions also end for reasons that only pipelines know.
    pub(crate) has_templates: bool,
    pub(crate) built: BTreeSet<(String, SandboxKey)>,
}

impl Truth {
    /// A database that is older than the session's fate cannot tell it.
    pub(crate) fn is_from_backup(&self, record: &SessionRecord) -> bool {
        self.restored >= Some(record.created_at)
    }

    pub(crate) fn check(&self, record: &SessionRecord, now: Time) {
        let (key, reason) = (record.sandbox(), record.reason.as_deref().unwrap_or_default());
        let ended_by = |exit| !record.request.detach && self.exits.contains(&(key, exit));
        let exited = || ended_by(record.exit_code) && reason.starts_with(&exit_reason(record.exit_code));
        let is_lost = |node: &String| reason.contains(node) && self.lost.get(node) >= Some(&record.created_at);
        let lost = || reason.contains("lost") && record.nodes().iter().any(is_lost) || self.is_from_backup(record);
        let is_true = match record.state {
            State::Cancelled => self.cancelled.contains(&(record.id, record.created_at)),
            State::Expired => self.overdue.contains(&key) || record.deadline().is_some_and(|at| at <= now),
            State::Completed => record.exit_code == Some(0) && exited() || ended_by(None),
            State::Failed if reason.contains(BUILD_FAILURE) || reason.contains("not built") => {
                self.failed_builds.contains(&key)
            }
            State::Failed => record.exit_code != Some(0) && exited() || lost(),
            State::Interrupted => lost(),
            _ => true,
        };
        assert!(
            is_true || self.has_templates,
            "session {key} is stored as {} ({reason}), which is not what happened",
            record.state
        );
    }
}

pub(crate) fn exit_reason(exit: Option<i32>) -> String {
    exit.map_or("hung up".into(), |code| format!("exited with code {code}"))
}
