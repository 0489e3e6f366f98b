//! Agents that speak the whole control protocol and build nothing. They notice a dead controller, and come back, at
//! the pace of agent/src/mux/control.rs; but as quinn's sockets are not connected, none hears that the port is closed.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use berth_proto::ids;
use berth_proto::quic::Backoff;
use berth_proto::tls::{self, Credential};
use berth_proto::units::Time;
use berth_proto::wire::status::Phase;
use berth_proto::wire::{self, AgentStream, Answer, Ending, FromAgent, Join, Order, Register, ReportedSession};
use berth_proto::wire::{SandboxKey, SessionReconcile, SessionReconcileAck, SessionReport, Status, ToAgent};
use berth_proto::wire::{agent_stream, ending, from_agent, order, request, to_agent};
use prost::Message;
use quinn::Connection;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::controller::{Controller, Stream};
use crate::reports;

/// Each join waits for a commit, which several can share.
const JOINERS: usize = 16;
const WELCOME_TIMEOUT: Duration = Duration::from_secs(5);

/// Connections that have been through a reconciliation, ever.
static RECONCILED: AtomicU64 = AtomicU64::new(0);
static STARTED: AtomicU64 = AtomicU64::new(0);
static STOPPED: AtomicU64 = AtomicU64::new(0);

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    controller: Controller,
    #[arg(long)]
    count: usize,
}

pub(crate) async fn run(Options { controller, count }: Options) -> Result<()> {
    let mut joiners = JoinSet::new();
    for first in 1..=JOINERS {
        let controller = controller.clone();
        joiners.spawn(async move {
            for number in (first..=count).step_by(JOINERS) {
                tokio::spawn(Agent::join(&controller, format!("n{number}")).await?.live(controller.clone()));
            }
            anyhow::Ok(())
        });
    }
    joiners.join_all().await.into_iter().collect::<Result<()>>()?;
    reports::serve(|| {
        json!({"reconciled": RECONCILED.load(Relaxed), "started": STARTED.load(Relaxed), "stopped": STOPPED.load(Relaxed)})
    })
    .await;
    Ok(())
}

struct Agent {
    register: Register,
    credential: Credential,
    sandboxes: HashMap<SandboxKey, Status>,
    backoff: Backoff,
    heartbeat: Duration,
    is_reconciled: bool,
}

impl Agent {
    async fn join(controller: &Controller, node: String) -> Result<Self> {
        let key = tls::generate_key()?;
        let join = Join { node: node.clone(), public_key: tls::public_key(&key)? };
        let certificate = controller.reply(&controller.dial(None).await?, request::Kind::Join(join)).await?;
        let register = Register {
            version: wire::VERSION,
            release: env!("CARGO_PKG_VERSION").into(),
            cpus: 128,
            memory: 512 << 30,
            instance: ids::random_id(),
            node,
            ..Register::default()
        };
        Ok(Self {
            register,
            credential: Credential { certificate, key },
            sandboxes: HashMap::new(),
            backoff: Backoff::default(),
            heartbeat: Duration::ZERO,
            is_reconciled: false,
        })
    }

    async fn live(mut self, controller: Controller) {
        loop {
            let Err(error) = self.serve(&controller).await;
            eprintln!("{} {} has no controller: {error:#}", Time::now(), self.register.node);
            sleep(self.backoff.next_wait()).await;
        }
    }

    async fn serve(&mut self, controller: &Controller) -> Result<Infallible> {
        self.is_reconciled = false;
        let connection = controller.dial(Some(&self.credential)).await?;
        let mut stream = Stream::open(&connection).await?;
        stream.send(AgentStream::from(agent_stream::Kind::Register(self.register.clone()))).await?;
        let mut message: ToAgent = timeout(WELCOME_TIMEOUT, stream.reader.next(wire::MESSAGE_LIMIT)).await??;
        loop {
            for answer in self.obey(message.kind.context("the message is empty")?)? {
                stream.send(FromAgent::from(answer)).await?;
            }
            message = self.hear(&connection, &mut stream).await?;
        }
    }

    async fn hear(&self, connection: &Connection, stream: &mut Stream) -> Result<ToAgent> {
        if let Ok(message) = timeout(self.heartbeat * 5 / 4, stream.reader.next(wire::MESSAGE_LIMIT)).await {
            return Ok(message?);
        }
        // quinn has no ping. A restarted controller answers this with a reset just the same.
        connection.send_datagram(bytes::Bytes::new())?;
        Ok(timeout(self.heartbeat * 3 / 4 + Duration::from_secs(3), stream.reader.next(wire::MESSAGE_LIMIT)).await??)
    }

    fn obey(&mut self, message: to_agent::Kind) -> Result<Vec<from_agent::Kind>> {
        use from_agent::Kind as Say;
        Ok(match message {
            to_agent::Kind::Welcome(welcome) => {
                (self.heartbeat, self.backoff) = (Duration::from_millis(welcome.heartbeat_ms), Backoff::default());
                Vec::new()
            }
            to_agent::Kind::Heartbeat(beat) => vec![Say::Heartbeat(beat)],
            to_agent::Kind::Interrupt(_) | to_agent::Kind::Certificate(_) => Vec::new(),
            to_agent::Kind::Grant(grant) => match Order::decode(&grant.order[..])? {
                Order { sandbox: Some(key), kind: Some(order::Kind::Start(_)), .. } => self.start(key),
                _ => Vec::new(),
            },
            to_agent::Kind::Stop(stop) => self.stop(stop.sandbox.unwrap_or_default(), stop.reason),
            to_agent::Kind::Settle(settle) => {
                self.sandboxes.retain(|key, status| Some(*key) != settle.sandbox || status.phase() != Phase::Ended);
                Vec::new()
            }
            to_agent::Kind::Query(query) => vec![Say::Report(self.report(query.round))],
            to_agent::Kind::Reconcile(verdict) => self.reconcile(verdict),
            to_agent::Kind::Question(question) => vec![Say::Answer(Answer { id: question.id, ..Answer::default() })],
        })
    }

    fn enter(&mut self, key: SandboxKey, phase: Phase, ending: Option<Ending>) -> from_agent::Kind {
        let status = self.sandboxes.entry(key).or_default();
        let serial = status.serial + 1;
        *status = Status { sandbox: Some(key), serial, phase: phase.into(), ending, ..Status::default() };
        from_agent::Kind::Status(status.clone())
    }

    fn start(&mut self, key: SandboxKey) -> Vec<from_agent::Kind> {
        if self.sandboxes.contains_key(&key) {
            return Vec::new();
        }
        STARTED.fetch_add(1, Relaxed);
        [Phase::Building, Phase::Ready].map(|phase| self.enter(key, phase, None)).into()
    }

    fn stop(&mut self, key: SandboxKey, reason: String) -> Vec<from_agent::Kind> {
        STOPPED.fetch_add(1, Relaxed);
        let ending = Ending { cause: ending::Cause::Stopped.into(), reason, exit_code: None, at_ms: Time::now().0 };
        [Phase::Stopping, Phase::Ended].map(|phase| self.enter(key, phase, Some(ending.clone()))).into()
    }

    fn report(&self, round: u64) -> SessionReport {
        let sessions = self.sandboxes.iter().map(|(key, status)| ReportedSession {
            command_id: key.to_string(),
            session_type: wire::reported_session::SessionType::Background.into(),
            status: Some(status.clone()),
            ..ReportedSession::default()
        });
        let agent_id = self.register.node.clone();
        SessionReport { agent_id, timestamp_ms: Time::now().0, sessions: sessions.collect(), round }
    }

    fn reconcile(&mut self, verdict: SessionReconcile) -> Vec<from_agent::Kind> {
        let orphans = verdict.kill_session_ids.iter().filter_map(|id| SandboxKey::parse(id));
        let mut answers: Vec<_> = orphans.flat_map(|key| self.stop(key, "orphaned".into())).collect();
        answers.push(from_agent::Kind::Ack(SessionReconcileAck {
            agent_id: self.register.node.clone(),
            killed_session_ids: verdict.kill_session_ids,
            kept_session_ids: verdict.keep_session_ids,
            failed_to_kill: Vec::new(),
            timestamp_ms: Time::now().0,
            round: verdict.round,
        }));
        RECONCILED.fetch_add(u64::from(!std::mem::replace(&mut self.is_reconciled, true)), Relaxed);
        answers
    }
}
