//! What is stored of sessions and nodes. These are a stored format: add fields only with a default.

use std::collections::BTreeMap;

use berth_proto::api::{self, SessionRequest, State, Template};
use berth_proto::ids::{self, SessionId};
use berth_proto::units::{Span, Time, Walltime};
use berth_proto::wire::{Image, Register, SandboxKey, Status, Usage};
use serde::{Deserialize, Serialize};

use super::scheduler::Booking;
use super::slurm::Lease;
use super::work::{Work, Workspace};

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
    /// That of the sandboxes that it has last given up.
    pub earlier_run: Option<u64>,
    /// By rank. A session that has ended keeps its last.
    pub parts: Vec<Part>,
    /// When the clock of the present sandboxes started, and the walltime that earlier ones have used.
    pub placed_at: Option<Time>,
    pub spent: Span,
    /// What a reservation holds while it has no sandbox.
    pub hold: Vec<Booking>,
    /// How long before its slot a reservation starts.
    pub lead: Span,
    /// It has no sandbox, and is to get one without being asked again.
    pub wants_nodes: bool,
    /// The vcluster's `provision` has been called for it.
    pub has_asked: bool,
    pub leaving: Option<Leaving>,
    pub closing: Option<Closing>,
    /// It is stopping, and its teardown has yet to end.
    pub tears_down: bool,
    /// By name and version.
    pub template: Option<(String, u32)>,
    pub ports: Vec<String>,
    pub duty: Option<Duty>,
    /// On a Slurm vcluster.
    pub slurm: Option<Lease>,
    pub work: Work,
    pub workspace: Workspace,
    pub revision: u64,
}

/// The present sandboxes are being removed, and the session goes on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Leaving {
    /// The reason, if it is to be paused.
    pub pause: Option<String>,
    /// For its viewers.
    pub words: String,
    pub checkpoint: bool,
}

/// The owner's work is over. What is left is to collect and grade it, and then to end like this.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Closing {
    pub outcome: State,
    pub reason: String,
    pub exit_code: Option<i32>,
    pub since: Time,
}

/// Why berth runs a session of its own.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Duty {
    Warm,
    Grade(SessionId),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TemplateRecord {
    pub version: u32,
    pub created_at: Time,
    /// No new session gets it. Those that have it keep it.
    pub deleted: bool,
    pub template: Template,
    /// Its uenvs, as files.
    pub images: Vec<Image>,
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
    /// Its sandbox has been ready, and so is never ordered again.
    pub is_built: bool,
    /// Its workspace was stored as its sandbox ended.
    pub is_saved: bool,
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
    /// Such as `audit.attached`. Without, the event is a change of state.
    pub topic: Option<String>,
    pub user: Option<String>,
}

impl Event {
    pub fn view(self) -> api::Event {
        let kind = format!("berth.{}.v1", self.topic.unwrap_or_else(|| format!("session.{}", self.state)));
        api::Event {
            specversion: "1.0".into(),
            id: self.id.to_string(),
            source: format!("/v1/sessions/{}", self.session),
            kind,
            subject: self.session.to_string(),
            time: self.at,
            datacontenttype: "application/json".into(),
            data: api::EventData { session_id: self.session, state: self.state, reason: self.reason, user: self.user },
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
    pub templates: Vec<TemplateRecord>,
}

/// What a controller starts from.
#[derive(Clone, Default)]
pub struct Stored {
    pub live: Vec<(SessionRecord, Variables)>,
    pub nodes: Vec<NodeRecord>,
    pub templates: Vec<TemplateRecord>,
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

    pub fn walltime_left(&self) -> Option<Span> {
        self.walltime().map(|walltime| Span(walltime.0.saturating_sub(self.spent.0)))
    }

    pub fn deadline(&self) -> Option<Time> {
        let own = self.request.timeslot_end.or_else(|| Some(self.placed_at? + self.walltime_left()?));
        own.into_iter().chain(self.placed_at.and_then(|_| self.slurm_job()?.leave_by)).min()
    }

    /// Whether its sandboxes are to be removed.
    pub fn is_going(&self) -> bool {
        self.leaving.is_some() || self.state >= State::Stopping && !self.tears_down
    }

    /// Whether all that is left to do is berth's.
    pub fn is_over(&self) -> bool {
        self.closing.is_some() || self.state >= State::Stopping
    }

    /// Whether its owner can start something in it now.
    pub fn is_open(&self) -> bool {
        self.state.is_up() && self.leaving.is_none() && self.closing.is_none() && self.duty.is_none()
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

    /// Its nodes by the names that users know.
    pub fn hosts(&self) -> Vec<String> {
        self.parts.iter().map(|part| ids::host_of(&part.booking.node).into()).collect()
    }

    pub fn view(&self) -> api::Session {
        let SessionRequest {
            name, tenant, reservation_id, detach, sensitive, resources, lifecycle, environment, ..
        } = self.request.clone();
        let bookings =
            || self.parts.iter().map(|part| &part.booking).chain(self.hold.iter().filter(|_| self.parts.is_empty()));
        let ports = bookings().next().into_iter().flat_map(|first| first.ports.iter().copied());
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
            nodes: bookings().map(|booking| ids::host_of(&booking.node).into()).collect(),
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
            slurm_job: self.slurm.as_ref().and_then(|lease| lease.number),
            usage: total_usage(self.parts.iter().filter_map(|part| part.usage)),
            terminals: Vec::new(),
            class: self.request.class,
            checkpoint: self.request.checkpoint,
            template: self.request.template.clone(),
            template_version: self.template.as_ref().map(|(_, version)| *version),
            variables: self.request.variables.clone(),
            timeslot_start: self.request.timeslot_start,
            timeslot_end: self.request.timeslot_end,
            ports: self.ports.iter().cloned().zip(ports).filter(|_| !self.state.has_ended()).collect(),
            steps: self.work.steps.clone(),
            // A command line can hold secrets.
            tasks: self.work.tasks.iter().map(|task| api::Task { argv: Vec::new(), ..*task }).collect(),
            health: self.work.health.clone(),
            snapshots: self.workspace.snapshots.iter().map(|snapshot| snapshot.view()).collect(),
            evidence: self.work.evidence.as_ref().map(|(archive, files)| api::Evidence {
                size: archive.size,
                sha256: archive.sha256.clone(),
                files: files.clone(),
            }),
            score: self.work.score.clone(),
            walltime_left: self.walltime_left().filter(|_| self.deadline().is_none() && !self.state.has_ended()),
            changing: self.leaving.is_some() || self.closing.is_some() || self.wants_nodes,
            error: self.workspace.error.clone(),
            revision: self.revision,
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
