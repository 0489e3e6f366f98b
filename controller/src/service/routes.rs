//! Decides whether a viewer may open a terminal, and over which agent's connection.

use std::sync::Arc;
use std::time::Duration;

use berth_proto::api::State;
use berth_proto::ids::SessionId;
use berth_proto::overlay;
use berth_proto::units::Time;
use berth_proto::wire::{Attach, Code, Error, Open, SandboxKey, order, program};
use bytes::Bytes;

use super::{Caller, Service};
use crate::cluster::{Filing, SessionRecord};
use crate::peers::follower;

/// How long an open waits for its node to connect and be reconciled, before the viewer is told to try again.
const NODE_PATIENCE: Duration = Duration::from_secs(2);

/// Counts against its user's limit until it is dropped.
pub(crate) struct Route {
    pub(crate) node: String,
    pub(crate) connection: quinn::Connection,
    /// Goes before `attach`, when the connection is to another controller.
    pub(crate) preface: Vec<u8>,
    pub(crate) attach: Attach,
    pub(crate) service: Arc<Service>,
    /// For a sensitive session.
    pub(crate) claim: Option<Claim>,
    /// `None` where the leader does the counting.
    user: Option<String>,
}

impl Route {
    /// For a follower, which has `attach` from the leader.
    pub(crate) fn second_hand(
        service: Arc<Service>,
        node: String,
        connection: quinn::Connection,
        preface: Vec<u8>,
        attach: Attach,
    ) -> Self {
        Self { node, connection, preface, attach, service, claim: None, user: None }
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        let Some(user) = &self.user else { return };
        self.service.with(|shared| shared.viewers.get_mut(user).into_iter().for_each(|count| *count -= 1));
    }
}

/// One stream's share in the claim of a sensitive session's viewer.
pub(crate) struct Claim {
    service: Arc<Service>,
    pub(crate) filing: Filing,
    pub(crate) viewer: u64,
    /// When the viewer last spoke; `None` once it has gone for good.
    pub(crate) heard: Option<Time>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.service.with(|shared| shared.cluster.unclaim(self.filing.id, self.viewer, self.heard));
    }
}

fn not_running(record: &SessionRecord) -> Error {
    let (id, state) = (record.id, record.state);
    let why = record.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
    let why = match (state, record.leaving.as_ref().and_then(|leaving| leaving.pause.as_ref())) {
        (_, Some(reason)) => {
            return Code::Conflict.because(format!("session {id} is not running: it is being paused ({reason})"));
        }
        (State::Paused, _) => format!("{why}; `berth resume {id}` wakes it"),
        (State::Scheduled, _) => format!(", for {:.0}", record.request.timeslot_start.unwrap_or_default()),
        (State::Interrupted, _) => format!("{why}; choose `berth retry {id}` or `berth continue {id}`"),
        _ => why,
    };
    Code::Conflict.because(format!("session {id} is not running: it is {state}{why}"))
}

/// What passes through a port or SSH would escape a sensitive session's recording.
fn check_builtin(record: &SessionRecord, open: &Open) -> Result<(), Error> {
    let id = record.id;
    match open.program.as_ref().filter(|program| program.builtin.is_some()) {
        Some(_) if record.request.sensitive => Err(Code::Forbidden.because(format!(
            "session {id} is sensitive, so it takes no ssh and no forwarding: use `berth attach {id}`"
        ))),
        Some(program) if !program.pipes && !matches!(program.builtin, Some(program::Builtin::Login(_))) => {
            Err(Code::Invalid.because("a built-in program runs on pipes: set `pipes`"))
        }
        _ => Ok(()),
    }
}

fn node_of(record: &SessionRecord, wanted: &str) -> Result<String, Error> {
    let by_rank = || if wanted.is_empty() { Some(0) } else { wanted.parse().ok() };
    let part =
        record.hosts().iter().position(|host| host == wanted).or_else(by_rank).and_then(|rank| record.parts.get(rank));
    part.map(|part| part.booking.node.clone()).ok_or_else(|| match record.parts.len() {
        0 => not_running(record),
        _ => Code::NotFound.because(format!(
            "session {} has no node {wanted:.70?}, only {}",
            record.id,
            record.hosts().join(", ")
        )),
    })
}

impl Service {
    /// Checks that the session is the caller's.
    pub(crate) async fn own_session(&self, caller: &Caller, id: SessionId) -> Result<SessionRecord, Error> {
        let record = self.record(id).await?;
        caller.check_owns(&record).inspect_err(|error| self.audit_refusal(&record, caller, error))?;
        Ok(record)
    }

    /// What can be refused before a WebSocket is accepted. `starts` says that a new terminal is certain.
    pub(crate) async fn may_open(&self, caller: &Caller, id: SessionId, starts: bool) -> Result<(), Error> {
        if !self.peers.leads().await {
            return Box::pin(follower::may_open(&self.peers, caller, id, starts)).await;
        }
        self.own_session(caller, id).await?;
        if starts { self.with(|shared| shared.cluster.check_terminals(&caller.user)) } else { Ok(()) }
    }

    pub(super) fn audit_refusal(&self, record: &SessionRecord, caller: &Caller, error: &Error) {
        if record.request.sensitive && error.code() != Code::Unavailable {
            self.with(|shared| shared.cluster.audit(record, "refused", &caller.user, Some(error.message.clone())));
        }
    }

    pub(crate) async fn route(self: &Arc<Self>, caller: &Caller, open: Open) -> Result<Route, Error> {
        let record = self.own_session(caller, SessionId(open.session)).await?;
        let (viewer, action) = (open.viewer, if open.resume.is_some() { "resumed" } else { "attached" });
        let routed = async {
            check_builtin(&record, &open)?;
            let mut route = self.find_route(&record, caller, open).await?;
            if record.request.sensitive {
                self.change(|shared| {
                    shared.cluster.claim(record.id, viewer)?;
                    shared.cluster.audit(&record, action, &caller.user, Some(format!("on {}", route.node)));
                    route.claim = Some(Claim {
                        service: self.clone(),
                        filing: record.filing(),
                        viewer,
                        heard: Some(Time::now()),
                    });
                    Ok(())
                })
                .await?;
            }
            Ok(route)
        };
        routed.await.inspect_err(|error| self.audit_refusal(&record, caller, error))
    }

    async fn find_route(
        self: &Arc<Self>,
        record: &SessionRecord,
        caller: &Caller,
        mut open: Open,
    ) -> Result<Route, Error> {
        let node = node_of(record, &open.node)?;
        let is_lost = self.with(|shared| shared.cluster.is_lost(&node));
        if open.resume.is_some_and(|resume| Some(resume.run) == record.earlier_run) {
            return Err(
                Code::Conflict.because(format!("the terminal ended when session {} gave up its sandbox", record.id))
            );
        }
        if open.resume.is_some_and(|resume| resume.run != record.run) {
            return Err(Code::NotFound
                .because(format!("the controller no longer knows the session that was number {}", record.id)));
        }
        if open.viewer == 0 {
            return Err(Code::Invalid.because("a viewer needs an id"));
        }
        // A viewer may come back to a session that has ended, for its last output and its exit code. So may one whose
        // first answer was lost, which is why the agent is asked even then.
        let may_return = record.state >= State::Stopping || open.resume.is_some();
        if !record.is_open() && !may_return || is_lost {
            return Err(not_running(record));
        }
        let wants_program = record.is_open() && open.resume.is_none() && open.terminal == 0 && !open.read_only;
        let program = open.program.take().unwrap_or_default();
        let found = self.wait_for(NODE_PATIENCE, |shared| {
            let (link, is_reconciled) = shared.cluster.link_to(&node)?;
            shared
                .agents
                .get(link)
                .filter(|_| is_reconciled || !wants_program)
                .map(|agent| (agent.connection.clone(), agent.instance))
        });
        let (connection, instance) = found.await.ok_or_else(|| match open.resume {
            None if !record.is_open() => not_running(record),
            _ => Code::Unavailable.because(format!("the node {node} is not connected")),
        })?;
        let room = self.with(|shared| shared.cluster.check_terminals(&caller.user));
        let spawn =
            || self.authority.grants.sign(&node, instance, record.sandbox(), order::Kind::Spawn(program), Time::now());
        let grant = (wants_program && room.is_ok()).then(spawn);
        let refusal = room.err().filter(|_| wants_program).or_else(|| (!record.is_open()).then(|| not_running(record)));
        self.count_viewer(&caller.user)?;
        let attach = Attach { sandbox: Some(record.sandbox()), open: Some(open), grant, refusal };
        Ok(Route {
            node,
            connection,
            preface: Vec::new(),
            attach,
            service: self.clone(),
            claim: None,
            user: Some(caller.user.clone()),
        })
    }

    fn count_viewer(&self, user: &str) -> Result<(), Error> {
        // Twice the terminals: each may be watched, and a broken stream lingers beside the one that resumes it.
        let most = self.config.limits.terminals_per_user.saturating_mul(2);
        self.with(|shared| {
            let count = shared.viewers.entry(user.into()).or_default();
            if *count >= most {
                return Err(Code::Limit.because(format!("{user} has {most} viewers, which is the limit: close one")));
            }
            *count += 1;
            Ok(())
        })
    }

    /// Passes a packet of a private network on, if it comes from the node that its source address belongs to.
    pub(crate) fn forward_packet(&self, from: &str, datagram: Bytes) -> Option<()> {
        let overlay::Packet { sandbox: SandboxKey { session, run }, from: source, to, .. } = overlay::parse(&datagram)?;
        let shared = self.lock();
        let record = shared.cluster.record(SessionId(session)).filter(|record| record.run == run)?;
        record.parts.get(source).filter(|part| part.booking.node == from)?;
        let (link, _) = shared.cluster.link_to(&record.parts.get(to)?.booking.node)?;
        shared.agents.get(link)?.connection.send_datagram(datagram).ok()
    }
}
