//! The node's side of reconciliation: its report, and the acknowledgement of what it really did.

use std::collections::BTreeSet;

use berth_proto::units::{Span, Time};
use berth_proto::wire::ending::Cause;
use berth_proto::wire::{self, ReportedSession, SandboxKey, from_agent};
use serde::{Deserialize, Serialize};

use super::{Effect, Registry, Step, ending};

#[derive(Serialize, Deserialize)]
pub(super) struct Reconciling {
    round: u64,
    kept: Vec<String>,
    doomed: Vec<SandboxKey>,
}

impl Registry {
    pub(super) fn report(&mut self, query: &wire::SessionQuery, now: Time) {
        self.reconciling = None;
        let asked: BTreeSet<_> = query.session_ids.iter().filter_map(|id| SandboxKey::parse(id)).collect();
        let entries = self.entries.iter().filter(|(key, _)| query.report_all || asked.contains(key));
        let sessions = entries.map(|(key, entry)| ReportedSession {
            command_id: key.to_string(),
            session_name: entry.name.clone(),
            session_type: wire::reported_session::SessionType::Background.into(),
            started_at_ms: entry.started_at.0,
            status: Some(entry.status(*key)),
            ..ReportedSession::default()
        });
        let (agent_id, sessions) = (self.node.clone(), sessions.collect());
        let report = wire::SessionReport { agent_id, timestamp_ms: now.0, sessions, round: query.round };
        self.effects.push_back(Effect::Send(from_agent::Kind::Report(report)));
    }

    pub(super) fn reconcile(&mut self, order: wire::SessionReconcile, now: Time) {
        let parse = |ids: &[String]| ids.iter().filter_map(|id| SandboxKey::parse(id)).collect::<BTreeSet<_>>();
        let (keep, kill) = (parse(&order.keep_session_ids), parse(&order.kill_session_ids));
        let is_doomed = |key: &SandboxKey| !keep.contains(key) && (order.kill_unrecognized || kill.contains(key));
        let live = self.entries.iter().filter(|(key, entry)| entry.step != Step::Ended || kill.contains(key));
        let (doomed, kept): (Vec<_>, Vec<_>) = live.map(|(key, _)| *key).partition(is_doomed);
        for &key in &doomed {
            let why = ending(Cause::Stopped, "the controller no longer knows this session", now);
            self.stop(key, why, Some(Span::seconds(order.grace_period_seconds.into())), now);
        }
        let kept = kept.iter().map(ToString::to_string).collect();
        self.reconciling = Some(Reconciling { round: order.round, kept, doomed });
        self.acknowledge_if_done(now);
    }

    pub(super) fn acknowledge_if_done(&mut self, now: Time) {
        let step = |key: &SandboxKey| self.entries.get(key).map_or(Step::Ended, |entry| entry.step);
        let is_done =
            |round: &mut Reconciling| round.doomed.iter().all(|key| matches!(step(key), Step::Ended | Step::Stuck));
        let Some(Reconciling { round, kept, doomed }) = self.reconciling.take_if(is_done) else { return };
        let ids = |wanted| doomed.iter().filter(|key| step(key) == wanted).map(ToString::to_string).collect();
        self.effects.push_back(Effect::Send(from_agent::Kind::Ack(wire::SessionReconcileAck {
            agent_id: self.node.clone(),
            killed_session_ids: ids(Step::Ended),
            kept_session_ids: kept,
            failed_to_kill: ids(Step::Stuck),
            timestamp_ms: now.0,
            round,
        })));
    }
}
