//! The calls that clients make, and the JSON that they send and get.

mod template;
mod work;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use self::template::{Grader, Pipelines, StepPlan, Template, TemplateEntry};
pub use self::work::{Check, Evidence, Health, Pipeline, Points, Score, Snapshot, Step, StepState, Task, TaskState};
use crate::document::{AsWritten, Document, optional_scalar, scalar_map};
use crate::ids::SessionId;
use crate::units::{ByteSize, Span, Time, Walltime};
use crate::words;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "call", rename_all = "snake_case")]
pub enum Call {
    /// Answers with a `Session`, once it is durable.
    Create {
        request: Box<SessionRequest>,
        /// A repeat with the same key answers with the same session.
        key: Option<String>,
        /// The caller stays to `Wait` and attach; if it goes silent before, the session is cancelled.
        attended: bool,
    },
    /// Answers with the `Session` when its state is not `state` or its revision not `revision`, or after some seconds.
    Wait {
        id: SessionId,
        state: State,
        revision: Option<u64>,
    },
    Act {
        id: SessionId,
        action: Action,
    },
    /// Answers with the `Task`.
    Submit {
        id: SessionId,
        argv: Vec<String>,
    },
    /// Answers with the `Session`, which shows how it goes on.
    Snapshot {
        id: SessionId,
        name: String,
        action: SnapshotAction,
    },
    Templates,
    Template {
        name: String,
        version: Option<u32>,
    },
    /// Answers with the `TemplateEntry`.
    ApplyTemplate {
        text: String,
    },
    DeleteTemplate {
        name: String,
    },
    Show {
        id: SessionId,
    },
    List(Filter),
    Cancel {
        id: SessionId,
    },
    Extend {
        id: SessionId,
        by: Walltime,
    },
    Transition {
        id: SessionId,
        to: State,
    },
    Events(EventFilter),
    Outputs {
        id: SessionId,
    },
    /// Answers with a `Ticket`.
    Ticket {
        purpose: Purpose,
    },
    Nodes,
    Node {
        name: String,
        action: NodeAction,
    },
    JoinToken {
        node: Option<String>,
        lifetime: Span,
    },
    CreateToken {
        user: Option<String>,
        lifetime: Option<Span>,
    },
    Tokens,
    RevokeToken {
        id: String,
    },
    Whoami,
}

words!(Action { Pause = "pause", Resume = "resume", Finish = "finish", Retry = "retry", Continue = "continue" });
words!(SnapshotAction { Create = "create", Restore = "restore", Delete = "delete" });
words!(Checkpoint { None = "none", Signal = "signal" });
words!(NodeAction { Drain = "drain", Resume = "resume", Remove = "remove",  Upgrade = "upgrade" });

/// What is answered by a stream of bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "download", rename_all = "snake_case")]
pub enum Download {
    /// With `from`, it starts at that offset, and each chunk with the offset of its end: 8 bytes, big-endian.
    Log {
        id: SessionId,
        follow: bool,
        from: Option<u64>,
    },
    Output {
        id: SessionId,
        path: String,
    },
    /// As asciicast v2.
    Recording {
        id: SessionId,
    },
    /// These two are tar archives.
    Evidence {
        id: SessionId,
    },
    Snapshot {
        id: SessionId,
        name: String,
        rank: usize,
    },
    /// One line of JSON for each event, as it happens.
    Events(EventFilter),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    /// Only sessions that have not ended.
    pub live: bool,
    pub state: Option<State>,
    pub owner: Option<String>,
    pub tenant: Option<String>,
    pub vcluster: Option<String>,
    pub node: Option<String>,
    #[serde(alias = "reservation_id")]
    pub reservation: Option<String>,
    /// The `next` of the page before.
    #[serde(alias = "cursor")]
    pub after: Option<u64>,
    /// From 1 to 1000, which is the default.
    pub limit: Option<u32>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::IntoParams), into_params(parameter_in = Query))]
#[serde(default, deny_unknown_fields)]
pub struct EventFilter {
    #[serde(alias = "session_id")]
    pub session: Option<SessionId>,
    /// The `next` of the page before, or the id of the last event seen.
    #[serde(alias = "cursor")]
    pub after: Option<u64>,
    /// From 1 to 1000, which is the default.
    pub limit: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `after` of the next page.
    pub next: Option<u64>,
}

words!(State {
    Pending = "pending",
    Scheduled = "scheduled",
    Starting = "starting",
    Ready = "ready",
    Running = "running",
    Paused = "paused",
    Resuming = "resuming",
    Interrupted = "interrupted",
    Collecting = "collecting",
    Grading = "grading",
    Stopping = "stopping",
    Completed = "completed",
    Failed = "failed",
    Cancelled = "cancelled",
    Expired = "expired",
});

impl State {
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Completed | Self::Failed | Self::Cancelled | Self::Expired)
    }

    /// Whether terminals can be opened.
    pub fn is_up(self) -> bool {
        matches!(self, Self::Ready | Self::Running)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SessionRequest {
    #[serde(deserialize_with = "optional_scalar")]
    pub name: Option<String>,
    #[serde(deserialize_with = "optional_scalar")]
    pub tenant: Option<String>,
    #[serde(deserialize_with = "optional_scalar")]
    pub vcluster: Option<String>,
    /// A label to find it by.
    #[serde(deserialize_with = "optional_scalar")]
    pub reservation_id: Option<String>,
    /// It lives until its deadline or cancellation, not only until its last program ends.
    pub detach: bool,
    /// Recorded, on exclusive nodes, for one viewer at a time.
    pub sensitive: bool,
    /// Whether its programs' output is kept for `berth logs`. The default is true.
    pub log: bool,
    /// From 0 to 10. A higher class may take the nodes of a lower one.
    pub class: u8,
    pub checkpoint: Checkpoint,
    /// JSON pointers to the fields that were given, and so go over a template's even with their default value.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "openapi", schema(ignore))]
    pub given: Vec<String>,
    /// `definition_id` means the same.
    #[serde(deserialize_with = "optional_scalar")]
    pub template: Option<String>,
    /// In place of the template's.
    #[serde(deserialize_with = "scalar_map")]
    pub variables: BTreeMap<String, String>,
    pub timeslot_start: Option<Time>,
    pub timeslot_end: Option<Time>,
    pub resources: Resources,
    pub lifecycle: Lifecycle,
    pub environment: Environment,
    pub slurm: SlurmRequest,
}

/// For a vcluster that Slurm schedules.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SlurmRequest {
    /// A job that the caller already has. The session opens inside it, and leaves it running.
    pub job: Option<u64>,
    #[serde(deserialize_with = "optional_scalar")]
    pub partition: Option<String>,
    #[serde(deserialize_with = "optional_scalar")]
    pub qos: Option<String>,
    #[serde(deserialize_with = "optional_scalar")]
    pub reservation: Option<String>,
}

impl Default for SessionRequest {
    fn default() -> Self {
        Self {
            name: None,
            tenant: None,
            vcluster: None,
            reservation_id: None,
            detach: false,
            sensitive: false,
            log: true,
            given: Vec::new(),
            class: 0,
            checkpoint: Checkpoint::None,
            template: None,
            variables: BTreeMap::new(),
            timeslot_start: None,
            timeslot_end: None,
            resources: Resources::default(),
            lifecycle: Lifecycle::default(),
            environment: Environment::default(),
            slurm: SlurmRequest::default(),
        }
    }
}

/// The fields whose default is a value that somebody may well ask for.
pub const OVERRIDABLE: [&str; 6] =
    ["/resources/nodes", "/resources/cpus", "/resources/gpus", "/environment/network", "/class", "/checkpoint"];

impl Document for SessionRequest {}

/// A request in YAML, for `SessionRequest::parse`.
pub struct WrittenRequest(pub Value);

impl<'de> Deserialize<'de> for WrittenRequest {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut outline = SessionRequest::outline();
        outline["session"] = outline.clone();
        serde::de::DeserializeSeed::deserialize(AsWritten(&outline), deserializer).map(Self)
    }
}

impl SessionRequest {
    /// `base`, with whatever this request has that was given or is not the default.
    pub fn over(&self, base: &Self) -> Result<Self, String> {
        fn lay(over: Value, default: &Value, base: &mut Value) {
            match over {
                Value::Object(table) => {
                    table.into_iter().for_each(|(key, value)| lay(value, &default[&key], &mut base[&key]))
                }
                value if value != *default => *base = value,
                _ => {}
            }
        }
        let mut laid = json!(base);
        let own = json!(Self { given: Vec::new(), ..self.clone() });
        for pointer in self.given.iter().filter(|pointer| OVERRIDABLE.contains(&pointer.as_str())) {
            laid.pointer_mut(pointer).zip(own.pointer(pointer)).into_iter().for_each(|(laid, own)| *laid = own.clone());
        }
        lay(own, &json!(Self::default()), &mut laid);
        let laid: Self = serde_json::from_value(laid).map_err(|why| why.to_string())?;
        // Its type and walltime go together.
        let lifecycle = if self.lifecycle == Lifecycle::default() { &base.lifecycle } else { &self.lifecycle };
        Ok(Self { lifecycle: lifecycle.clone(), ..laid })
    }

    /// Reads a request that stands bare or under a `session` key.
    pub fn parse(mut value: Value) -> Result<Self, String> {
        if let Some(table) = value.as_object_mut().filter(|table| table.len() == 1)
            && let Some((_, inner)) = table.iter_mut().find(|(key, _)| key.trim().eq_ignore_ascii_case("session"))
        {
            value = inner.take();
        }
        if let Some(table) = value.as_object_mut()
            && let Some(template) = table.remove("definition_id").filter(|template| !template.is_null())
            && table
                .insert("template".into(), template.clone())
                .is_some_and(|other| !other.is_null() && other != template)
        {
            return Err("template and definition_id differ: give one of the two".into());
        }
        if value.is_null() {
            return Ok(Self::default());
        }
        let value = Self::spell_keys(value)?;
        let given =
            OVERRIDABLE.into_iter().filter(|pointer| value.pointer(pointer).is_some()).map(Into::into).collect();
        Ok(Self { given, ..Self::from_document(value)? })
    }
}

/// CPUs, memory and GPUs are per node.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Resources {
    pub nodes: u32,
    #[serde(deserialize_with = "scalar_map")]
    pub constraints: BTreeMap<String, String>,
    pub cpus: u32,
    pub mem: Option<ByteSize>,
    pub gpus: u32,
    pub exclusive: bool,
}

impl Default for Resources {
    fn default() -> Self {
        Self { nodes: 1, constraints: BTreeMap::new(), cpus: 0, mem: None, gpus: 0, exclusive: false }
    }
}

words!(LifecycleType { Bounded = "bounded", Unbounded = "unbounded" });

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Lifecycle {
    #[serde(rename = "type")]
    pub kind: LifecycleType,
    pub walltime: Option<Walltime>,
}

impl From<Walltime> for Lifecycle {
    fn from(walltime: Walltime) -> Self {
        match walltime {
            Walltime::Bounded(_) => Self { kind: LifecycleType::Bounded, walltime: Some(walltime) },
            Walltime::Unbounded => Self { kind: LifecycleType::Unbounded, walltime: None },
        }
    }
}

words!(Network { Host = "host", Private = "private" });

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Environment {
    pub uenv: Option<String>,
    pub view: Option<String>,
    pub network: Network,
    pub chdir: Option<String>,
    /// Empty in every answer.
    #[serde(deserialize_with = "scalar_map")]
    pub variables: BTreeMap<String, String>,
}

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

words!(NodeState { Up = "up", Draining = "draining", Drained = "drained", Away = "away", Lost = "lost" });

words!(
    /// What a node can hold a session to.
    Enforcement {
        Users = "users",
        Cgroup = "cgroup",
        Cpus = "cpus",
        Memory = "memory",
        Pids = "pids",
        Gpus = "gpus",
        Tmp = "tmp",
        Uenv = "uenv",
        Network = "network",
    }
);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Node {
    pub name: String,
    pub state: NodeState,
    pub reason: Option<String>,
    pub cpus: u32,
    pub cpus_free: u32,
    pub memory_bytes: u64,
    pub memory_free_bytes: u64,
    pub gpus: u32,
    pub gpus_free: u32,
    pub labels: BTreeMap<String, String>,
    pub enforces: Vec<String>,
    pub sessions: usize,
    /// Sandboxes on the node that belong to no session.
    pub orphans: Vec<String>,
    pub release: String,
    pub connected_at: Option<Time>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Token {
    pub id: String,
    /// `None` for a join token.
    pub user: Option<String>,
    pub created_at: Time,
    pub expires_at: Time,
    /// Only in the answer that creates it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Identity {
    pub user: String,
    pub admin: bool,
    /// Where the controller listens.
    pub address: String,
    /// Of all controllers, if `controller.addresses` lists them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<String>,
    /// Where browsers find the page, if the operator has said.
    pub public_url: Option<String>,
}

/// A CloudEvent 1.0. Its type is `berth.session.<state>.v1` for a change of state, `berth.audit.<action>.v1` for
/// what is done to a sensitive session, and `berth.<step|task|health|provision>.<result>.v1` for the rest.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Event {
    pub specversion: String,
    pub id: String,
    pub source: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub subject: String,
    pub time: Time,
    pub datacontenttype: String,
    pub data: EventData,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct EventData {
    pub session_id: SessionId,
    pub state: State,
    pub reason: Option<String>,
    /// Who acted, in an audit event.
    pub user: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Output {
    pub path: String,
    pub size: u64,
    pub sha256: String,
}

words!(Purpose { Terminal = "terminal", Login = "login" });

/// Stands in for a token where a browser has only a URL. It works once, and only for its purpose.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Ticket {
    pub ticket: String,
    pub expires_at: Time,
}
