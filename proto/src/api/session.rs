//! A session, as the API shows it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Checkpoint, Environment, Evidence, Health, Lifecycle, Resources, Score, Snapshot, State, Step, Task};
use crate::ids::SessionId;
use crate::units::{Span, Time};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Session {
    pub id: SessionId,
    pub session_id: SessionId,
    pub allocation_id: SessionId,
    pub name: Option<String>,
    pub state: State,
    pub reason: Option<String>,
    pub owner: String,
    pub tenant: Option<String>,
    pub vcluster: String,
    pub nodes: Vec<String>,
    pub exit_code: Option<i32>,
    pub reservation_id: Option<String>,
    pub detach: bool,
    pub sensitive: bool,
    pub log: bool,
    pub class: u8,
    pub checkpoint: Checkpoint,
    pub template: Option<String>,
    pub template_version: Option<u32>,
    pub variables: BTreeMap<String, String>,
    pub timeslot_start: Option<Time>,
    pub timeslot_end: Option<Time>,
    pub resources: Resources,
    pub lifecycle: Lifecycle,
    pub environment: Environment,
    pub created_at: Time,
    pub started_at: Option<Time>,
    pub deadline: Option<Time>,
    pub ended_at: Option<Time>,
    pub queue: Option<Queue>,
    /// Its present job in Slurm, or else its last.
    pub slurm_job: Option<u64>,
    /// Summed over the nodes; from `show`, and once the session has ended.
    pub usage: Option<Usage>,
    /// From `show`.
    pub terminals: Vec<Terminal>,
    /// The template's named ports, on the first node.
    pub ports: BTreeMap<String, u32>,
    pub steps: Vec<Step>,
    pub tasks: Vec<Task>,
    pub health: Option<Health>,
    pub snapshots: Vec<Snapshot>,
    pub evidence: Option<Evidence>,
    /// `null` until it is graded, and after a fault of the grader.
    pub score: Option<Score>,
    /// Walltime that is left while it has no nodes.
    pub walltime_left: Option<Span>,
    /// It is on its way to another state, and takes no new terminal.
    pub changing: bool,
    /// Why the last resume or restore failed.
    pub error: Option<String>,
    /// Rises with every change that is stored.
    pub revision: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Queue {
    /// From 1, within the vcluster; 0 where Slurm keeps the queue.
    pub position: usize,
    pub estimated_start: Option<Time>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Usage {
    pub cpu_seconds: f64,
    pub memory_bytes: u64,
    pub memory_peak_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Terminal {
    pub id: u64,
    pub node: String,
    pub command: String,
    pub pipes: bool,
    pub viewers: u32,
    pub kept: bool,
}
