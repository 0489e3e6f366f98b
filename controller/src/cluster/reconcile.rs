//! Reconciliation: query, report, verdict, acknowledgement. It settles both what an agent has and the controller does
//! not know, and what the controller knows and the agent lacks.

use std::collections::HashMap;

use berth_proto::config::Orphans;
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time};
use berth_proto::wire::status::Phase;
use berth_proto::wire::{
    SandboxKey, SessionQuery, SessionReconcile, SessionReconcileAck, SessionReport, Status, to_agent,
};

use super::work::Job;
use super::{Cluster, Effect, Message};

/// A report moves the next session's number beyond those in it, but one bad agent must not use the numbers up.
const LARGEST_BELIEVED_ID: u64 = 1 << 40;

pub(super) struct Round {
    number: u64,
    began: Time,
    has_report: bool,
}

#[derive(Debug, Default)]
pub struct Reconciled {
    pub node: String,
    /// The agent answered in time.
    pub is_acknowledged: bool,
    /// It is the first with this node since the controller started.
    pub is_first: bool,
    pub killed: usize,
    pub preserved: usize,
    pub failed: usize,
    pub took: Span,
}

impl Cluster {
    /// Goes past the hold that a round puts on all else.
    fn send_in_round(&mut self, node: &str, message: to_agent::Kind) {
        if let Some(link) = self.connection(node).map(|connection| connection.link.clone()) {
            self.effects.push(Effect::Send(link, Message::Plain(message)));
        }
    }

    pub(super) fn query(&mut self, node: &str) {
        let (number, began) = (self.random.u64(..), self.now);
        self.connection(node)
            .into_iter()
            .for_each(|connection| connection.round = Some(Round { number, began, has_report: false }));
        self.send_in_round(
            node,
            to_agent::Kind::Query(SessionQuery { report_all: true, session_ids: Vec::new(), round: number }),
        );
    }

    pub(super) fn reported(&mut self, node: &str, report: SessionReport) {
        let Some(connection) = self.connection(node) else { return };
        let Some(round) = connection.round.as_mut().filter(|round| round.number == report.round && !round.has_report)
        else {
            return;
        };
        round.has_report = true;
        // What is still needed of these follows from the report.
        connection.held.clear();
        let statuses: Vec<Status> = report.sessions.into_iter().filter_map(|session| session.status).collect();
        let key = |status: &Status| status.sandbox.unwrap_or_default();
        let numbers = statuses.iter().map(|status| key(status).session).filter(|&number| number <= LARGEST_BELIEVED_ID);
        // A job's agent is its owner's to tamper with.
        let numbers = numbers.filter(|_| !berth_proto::ids::is_passing(node));
        self.last_session = numbers.fold(self.last_session, u64::max);
        let (mut keep, mut orphans) = (Vec::new(), Vec::new());
        for status in statuses.iter().filter(|status| status.phase() != Phase::Ended) {
            let is_known = self
                .owner_of(node, key(status))
                .is_some_and(|(id, rank)| self.record(id).is_some_and(|record| !record.parts[rank].gone));
            if is_known { &mut keep } else { &mut orphans }.push(key(status).to_string());
        }
        let by_key = statuses.iter().map(|status| (key(status), status)).collect();
        self.parts_on(node).into_iter().for_each(|(id, rank)| self.make_up_for_lost_orders(node, id, rank, &by_key));
        statuses.into_iter().for_each(|status| self.observe(node, status));
        let kills = self.config.reconcile.orphans == Orphans::Kill;
        let verdict = SessionReconcile {
            keep_session_ids: keep,
            kill_session_ids: if kills { orphans.clone() } else { Vec::new() },
            kill_unrecognized: kills,
            grace_period_seconds: self.config.reconcile.grace.0.div_ceil(1000).try_into().unwrap_or(u32::MAX),
            round: report.round,
        };
        self.nodes.get_mut(node).into_iter().for_each(|node| node.orphans = orphans.clone());
        self.send_in_round(node, to_agent::Kind::Reconcile(verdict));
    }

    fn make_up_for_lost_orders(
        &mut self,
        node: &str,
        id: SessionId,
        rank: usize,
        statuses: &HashMap<SandboxKey, &Status>,
    ) {
        let Some(record) = self.record(id) else { return };
        let Some(part) = record.parts.get(rank).filter(|part| !part.gone && part.booking.node == node) else { return };
        match statuses.get(&record.sandbox()) {
            None if !part.is_built && !record.is_going() => self.send_start(id, rank),
            None => {
                self.set_status(id, rank, None);
                self.release(id, rank);
                self.lose(id, format!("the sandbox on {node} was lost: its agent no longer has it"));
            }
            Some(status) if status.phase() > Phase::Ready => {}
            Some(_) if record.is_going() => self.send_stop(id, node),
            Some(status) => {
                let is_missing = |job: &&Job| job.rank == rank && status.jobs.iter().all(|known| known.id != job.id);
                let (missing, is_extended): (Vec<_>, _) =
                    (record.work.jobs.iter().filter(is_missing).cloned().collect(), record.extended);
                self.hang_up(id, Some(node));
                missing.iter().for_each(|job| self.send_job(id, job));
                if is_extended {
                    self.send_deadline(id, node);
                }
            }
        }
    }

    pub(super) fn acknowledged(&mut self, name: &str, ack: &SessionReconcileAck) {
        // Spread out, so that nodes that came together do not stay in step.
        let interval = self.config.reconcile.interval.0;
        let next_round = self.now + Span(self.random.u64(interval * 3 / 4..=interval));
        let Some(node) = self.nodes.get_mut(name) else { return };
        let Some(connection) = &mut node.connection else { return };
        let Some(round) = connection.round.take_if(|round| round.number == ack.round && round.has_report) else {
            return;
        };
        connection.next_round = Some(next_round);
        node.orphans.retain(|orphan| !ack.killed_session_ids.contains(orphan));
        self.effects.extend(connection.held.drain(..).map(|message| Effect::Send(connection.link.clone(), message)));
        self.effects.push(Effect::Reconciled(Reconciled {
            node: berth_proto::ids::host_of(name).into(),
            is_acknowledged: true,
            is_first: !std::mem::replace(&mut node.is_acquainted, true),
            killed: ack.killed_session_ids.len(),
            preserved: ack.kept_session_ids.len(),
            failed: ack.failed_to_kill.len(),
            took: self.now.since(round.began),
        }));
        self.offer(name);
        self.agent_arrived(name);
    }

    /// Counts a round as failed. No session is touched for that.
    pub(super) fn abandon_round(&mut self, node: &str) {
        if let Some(round) = self.connection(node).and_then(|connection| connection.round.take()) {
            self.effects.push(Effect::Reconciled(Reconciled {
                node: berth_proto::ids::host_of(node).into(),
                took: self.now.since(round.began),
                ..Reconciled::default()
            }));
        }
    }

    pub(super) fn tick_rounds(&mut self) {
        let connections = self.nodes.values().filter_map(|node| node.connection.as_ref());
        let due = connections.filter(|connection| match &connection.round {
            Some(round) => self.now.since(round.began) >= self.config.reconcile.ack_timeout,
            None => connection.next_round <= Some(self.now),
        });
        for node in due.map(|connection| connection.link.node.clone()).collect::<Vec<_>>() {
            self.abandon_round(&node);
            self.query(&node);
        }
    }
}
