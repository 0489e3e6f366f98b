//! The calls that clients make, and the JSON that they send and get.

mod request;
mod session;
mod template;
mod work;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::request::{
    Environment, Lifecycle, LifecycleType, Network, OVERRIDABLE, Resources, SessionRequest, SlurmRequest,
    WrittenRequest,
};
pub use self::session::{Queue, Session, Terminal, Usage};
pub use self::template::{Grader, Pipelines, StepPlan, Template, TemplateEntry};
pub use self::work::{Check, Evidence, Health, Pipeline, Points, Score, Snapshot, Step, StepState, Task, TaskState};
use crate::ids::SessionId;
use crate::units::{Span, Time, Walltime};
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
