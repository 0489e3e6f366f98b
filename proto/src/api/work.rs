//! What goes on in a session besides its terminals: steps, tasks, snapshots, health and the score.

use serde::{Deserialize, Serialize};

use super::Output;
use crate::units::Time;
use crate::words;

words!(Pipeline { Setup = "setup", Collect = "collect", Grading = "grading", Teardown = "teardown" });
words!(StepState { Waiting = "waiting", Running = "running", Succeeded = "succeeded", Failed = "failed", Skipped = "skipped" });
words!(TaskState {
    Queued = "queued",
    Running = "running",
    Succeeded = "succeeded",
    Failed = "failed",
    Interrupted = "interrupted",
    Dropped = "dropped",
});

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Step {
    pub pipeline: Pipeline,
    pub name: String,
    pub state: StepState,
    pub attempts: u32,
    /// Of the last attempt.
    pub exit_code: Option<i32>,
    /// How that failed.
    pub error: Option<String>,
    pub retry_at: Option<Time>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Task {
    /// From 1, within the session.
    pub id: u64,
    /// Only its owner is shown it.
    pub argv: Vec<String>,
    pub state: TaskState,
    pub exit_code: Option<i32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Health {
    pub healthy: bool,
    pub since: Time,
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Snapshot {
    pub name: String,
    pub created_at: Time,
    /// Bytes, over all nodes.
    pub size: u64,
    /// Of the first node's archive.
    pub sha256: Option<String>,
    /// It is stored whole. Until then it is being made, unless there is an `error`.
    pub ready: bool,
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Evidence {
    /// Of the archive.
    pub size: u64,
    pub sha256: String,
    /// The first thousand; the archive's `.berth/SHA256SUMS` has all.
    pub files: Vec<Output>,
}

/// A whole number of them has no decimal point in JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Points(pub f64);

impl Serialize for Points {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.to_string().parse() {
            Ok(whole) => serializer.serialize_i64(whole),
            Err(_) => serializer.serialize_f64(self.0),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Score {
    pub points: Points,
    pub max: Points,
    pub checks: Vec<Check>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Check {
    pub name: String,
    pub passed: bool,
    pub points: Points,
    pub max: Points,
}
