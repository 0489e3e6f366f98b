//! What is stored of sessions and nodes. These are a stored format: add fields only with a default.

use std::collections::BTreeMap;

use berth_proto::api::{self, SessionRequest, State};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time, Walltime};
use berth_proto::wire::{Image, Register, SandboxKey, Status, Usage};
use serde::{Deserialize, Serialize};

use super::scheduler::Booking;

pub type Variables = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionRecord {
    pub id: SessionId,
    pub owner: String,
    /// With the vcluster's defaults filled in, and without the variables.
    pub request: SessionRequest,
    pub vcluster: String,
    pub images: Vec<Image>,
    /// The caller's idempotency key.
    pub key: Option<String>,
    /// The hash of the request that came with the key.
    pub digest: String,
    /// The one viewer of a sensitive session.
    pub viewer: Option<u64>,
    /// Its creator has promised to attach, and has not yet.
    pub attended: bool,
    pub state: State,
    pub reason: Option<String>,
    /// While it is stopping, the state that it will end in.
    pub outcome: Option<State>,
    pub exit_code: Option<i32>,
    pub created_at: Time,
    pub started_at: Option<Time>,
    pub ended_at: Option<Time>,
    /// Its deadline differs from the one that it started with.
    pub extended: bool,
    pub run: u64,
    /// By rank.
    pub parts: Vec<Part>,
}

/// Names a session's files. Its id alone would not do: a restored database gives an id out again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Filing {
    pub id: SessionId,
    created_at: Time,
}

impl std::fmt::Display for Filing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{}", self.id, self.created_at.0)
    }
}

/// A session on one node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Part {
    pub booking: Booking,
    /// Its sandbox is no more, and the booking is released.
    pub gone: bool,
    pub usage: Option<Usage>,
    /// What the agent has said on its present connection.
    #[serde(skip)]
    pub status: Option<Status>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeRecord {
    pub name: String,
    /// The hash of its public key.
    pub key: String,
    /// The record stays, so that the key stays out.
    pub removed: bool,
    /// Why it takes no new session.
    pub drain: Option<String>,
    pub register: Option<Register>,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub id: u64,
    pub session: SessionId,
    pub at: Time,
    pub state: State,
    pub reason: Option<String>,
    /// What was done to a sensitive session, and by whom. Without, the event is a change of state.
    pub audit: Option<(String, String)>,
}

impl Event {
    pub fn view(self) -> api::Event {
        let kind = match &self.audit {
            Some((action, _)) => format!("berth.audit.{action}.v1"),
            None => format!("berth.session.{}.v1", self.state),
        };
        api::Event {
            specversion: "1.0".into(),
            id: self.id.to_string(),
            source: format!("/v1/sessions/{}", self.session),
            kind,
            subject: self.session.to_string(),
            time: self.at,
            datacontenttype: "application/json".into(),
            data: api::EventData {
                session_id: self.session,
                state: self.state,
                reason: self.reason,
                user: self.audit.map(|(_, user)| user),
            },
        }
    }
}

/// One transaction.
#[derive(Default)]
pub struct Writes {
    pub sessions: Vec<SessionRecord>,
    /// Of new sessions. A session's variables are erased with the write that ends it.
    pub variables: Vec<(SessionId, Variables)>,
    pub events: Vec<Event>,
    pub nodes: Vec<NodeRecord>,
}

/// What a controller starts from.
#[derive(Clone, Default)]
pub struct Stored {
    pub live: Vec<(SessionRecord, Variables)>,
    pub nodes: Vec<NodeRecord>,
    pub last_session: u64,
    pub last_event: u64,
}

impl SessionRecord {
    pub fn sandbox(&self) -> SandboxKey {
        SandboxKey { session: self.id.0, run: self.run }
    }

    pub fn filing(&self) -> Filing {
        Filing { id: self.id, created_at: self.created_at }
    }

    pub fn walltime(&self) -> Option<Span> {
        self.request.lifecycle.walltime.and_then(Walltime::span)
    }

    pub fn deadline(&self) -> Option<Time> {
        Some(self.started_at? + self.walltime()?)
    }

    pub fn is_logged(&self) -> bool {
        self.request.log
    }

    pub fn rank_of(&self, node: &str) -> Option<usize> {
        self.parts.iter().position(|part| part.booking.node == node)
    }

    pub fn nodes(&self) -> Vec<String> {
        self.parts.iter().map(|part| part.booking.node.clone()).collect()
    }

    pub fn view(&self) -> api::Session {
        let SessionRequest {
            name, tenant, reservation_id, detach, sensitive, resources, lifecycle, environment, ..
        } = self.request.clone();
        api::Session {
            id: self.id,
            session_id: self.id,
            allocation_id: self.id,
            name,
            state: self.state,
            reason: self.reason.clone(),
            owner: self.owner.clone(),
            tenant,
            vcluster: self.vcluster.clone(),
            nodes: self.nodes(),
            exit_code: self.exit_code,
            reservation_id,
            detach,
            sensitive,
            log: self.is_logged(),
            resources,
            lifecycle,
            environment,
            created_at: self.created_at,
            started_at: self.started_at,
            deadline: self.deadline(),
            ended_at: self.ended_at,
            queue: None,
            usage: total_usage(self.parts.iter().filter_map(|part| part.usage)),
            terminals: Vec::new(),
        }
    }
}

pub fn total_usage(parts: impl Iterator<Item = Usage>) -> Option<api::Usage> {
    let total = parts.reduce(|sum, part| Usage {
        cpu_us: sum.cpu_us.saturating_add(part.cpu_us),
        memory: sum.memory.saturating_add(part.memory),
        memory_peak: sum.memory_peak.saturating_add(part.memory_peak),
    })?;
    let cpu_seconds = std::time::Duration::from_micros(total.cpu_us).as_secs_f64();
    Some(api::Usage { cpu_seconds, memory_bytes: total.memory, memory_peak_bytes: total.memory_peak })
}
