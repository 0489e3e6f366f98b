//! What is stored of a session's work and its workspace. These are a stored format: add fields only with a default.

use std::collections::BTreeMap;

use berth_proto::api::{self, Health, Output, Pipeline, Score, Step, Task};
use berth_proto::ids::SessionId;
use berth_proto::units::Time;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Work {
    /// Ordered from the present sandboxes, and not yet ended.
    pub jobs: Vec<Job>,
    pub jobs_ordered: u64,
    pub tasks: Vec<Task>,
    pub steps: Vec<Step>,
    /// It has been ready, so there may be work to collect.
    pub is_set_up: bool,
    pub health: Option<Health>,
    /// An outside system has said that the owner is at work.
    pub outside_login: bool,
    /// An outside system has ended the work, and may yet send its score.
    pub ended_outside: bool,
    /// Hashes of the sources and ids of the outside events that it has taken.
    pub heard: Vec<String>,
    pub evidence: Option<(Archive, Vec<Output>)>,
    pub grader: Option<SessionId>,
    pub score: Option<Score>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub id: u64,
    pub rank: usize,
    pub purpose: Purpose,
    /// When it is to be killed.
    pub due: Option<Time>,
    pub is_late: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Task(u64),
    Step(Pipeline, String),
    Health,
    Unpack,
    Snapshot(String),
    Evidence,
}

/// A tar archive in storage.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Archive {
    pub object: String,
    pub size: u64,
    pub sha256: String,
}

/// By rank. A rank without one has an empty workspace.
pub type Archives = BTreeMap<usize, Archive>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Workspace {
    /// As the last sandboxes left it.
    pub saved: Archives,
    /// What the next sandboxes get instead.
    pub restoring: Option<Archives>,
    pub is_unpacking: bool,
    /// The present sandboxes have it whole, so what they leave takes the place of `saved`.
    pub is_unpacked: bool,
    /// Why `saved` lacks the latest work.
    pub loss: Option<String>,
    /// Why the last resume or restore failed.
    pub error: Option<String>,
    pub snapshots: Vec<Snapshot>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Snapshot {
    pub name: String,
    pub created_at: Time,
    pub archives: Archives,
    pub is_whole: bool,
    pub error: Option<String>,
}

impl Snapshot {
    pub(super) fn view(&self) -> api::Snapshot {
        api::Snapshot {
            name: self.name.clone(),
            created_at: self.created_at,
            size: self.archives.values().map(|archive| archive.size).sum(),
            sha256: self.archives.get(&0).map(|archive| archive.sha256.clone()),
            ready: self.is_whole,
            error: self.error.clone(),
        }
    }
}

impl Work {
    pub(super) fn has_job(&self, is_it: impl Fn(&Purpose) -> bool) -> bool {
        self.jobs.iter().any(|job| is_it(&job.purpose))
    }
}

impl Workspace {
    pub(super) fn uses(&self, archive: &Archive) -> bool {
        let sets = self.snapshots.iter().map(|snapshot| &snapshot.archives).chain([&self.saved]).chain(&self.restoring);
        sets.flat_map(BTreeMap::values).any(|used| used == archive)
    }
}
