//! What /metrics shows.

use anyhow::Result;
use prometheus::core::Collector;
use prometheus::{
    GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounterVec, IntGauge, Opts, Registry, TextEncoder,
};
use tracing::{info, warn};

use crate::cluster::Reconciled;

pub(crate) struct Metrics {
    registry: Registry,
    reconciliations: IntCounterVec,
    pub(crate) killed: IntCounterVec,
    preserved: IntCounterVec,
    reconciliation_time: HistogramVec,
    pub(crate) queue_wait: Histogram,
    pub(crate) batch_time: Histogram,
    pub(crate) bytes: IntCounterVec,
    // These are set when they are asked for.
    pub(crate) leader: IntGauge,
    pub(crate) sessions: GaugeVec,
    pub(crate) nodes: GaugeVec,
    pub(crate) terminals: GaugeVec,
    pub(crate) round_trip: GaugeVec,
    pub(crate) store_failing: IntGauge,
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: prometheus::Result<C>) -> Result<C> {
    let collector = collector?;
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}

impl Metrics {
    pub(crate) fn new() -> Result<Self> {
        let registry = Registry::new();
        let counter =
            |name, help, labels: &[&str]| register(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let gauge = |name, help, label| register(&registry, GaugeVec::new(Opts::new(name, help), &[label]));
        let seconds = |name, help, buckets: &[f64]| HistogramOpts::new(name, help).buckets(buckets.into());
        let reconciliation_time = seconds(
            "berth_reconciliation_duration_seconds",
            "From query to acknowledgement.",
            &[0.01, 0.1, 1., 10., 30.],
        );
        let queue_wait = seconds(
            "berth_queue_wait_seconds",
            "From creation to placement.",
            &[0.1, 1., 10., 60., 600., 3600., 86_400.],
        );
        let batch_time = seconds(
            "berth_scheduling_pass_seconds",
            "Placing sessions and preparing their transaction.",
            &[0.001, 0.003, 0.01, 0.03, 0.1, 1.],
        );
        Ok(Self {
            reconciliations: counter(
                "berth_session_reconciliations_total",
                "Reconciliations, by result.",
                &["agent_id", "result"],
            )?,
            killed: counter(
                "berth_sessions_killed_total",
                "Sandboxes ended as orphans or by a cancellation.",
                &["agent_id", "reason"],
            )?,
            preserved: counter("berth_sessions_preserved_total", "Sandboxes kept by a reconciliation.", &["agent_id"])?,
            reconciliation_time: register(&registry, HistogramVec::new(reconciliation_time, &["agent_id"]))?,
            queue_wait: register(&registry, Histogram::with_opts(queue_wait))?,
            batch_time: register(&registry, Histogram::with_opts(batch_time))?,
            bytes: counter(
                "berth_relayed_bytes_total",
                "Bytes of viewers' frames, to and from a node.",
                &["agent_id", "direction"],
            )?,
            leader: register(&registry, IntGauge::new("berth_leader", "1 on the controller that leads."))?,
            sessions: gauge("berth_sessions", "Live sessions, by state.", "state")?,
            nodes: gauge("berth_nodes", "Nodes, by state.", "state")?,
            terminals: gauge("berth_terminals", "Terminals and tasks whose program runs.", "agent_id")?,
            round_trip: gauge("berth_node_round_trip_seconds", "Smoothed round trip to the node.", "agent_id")?,
            store_failing: register(
                &registry,
                IntGauge::new("berth_store_failing", "1 while the database takes no writes."),
            )?,
            registry,
        })
    }

    pub(crate) fn reconciled(&self, round: &Reconciled) {
        let &Reconciled { ref node, is_acknowledged, is_first, killed, preserved, failed, took } = round;
        let agent_id = node.as_str();
        let outcome = if !is_acknowledged {
            "failed"
        } else if failed > 0 {
            "partial"
        } else {
            "success"
        };
        // Every series is there from the start, so that its first rise can be seen.
        for result in ["success", "partial", "failed"] {
            self.reconciliations.with_label_values(&[agent_id, result]).inc_by(u64::from(result == outcome));
        }
        for (reason, applies) in [("server_restart", is_first), ("orphaned", !is_first), ("manual", false)] {
            self.killed.with_label_values(&[agent_id, reason]).inc_by(killed as u64 * u64::from(applies));
        }
        self.preserved.with_label_values(&[agent_id]).inc_by(preserved as u64);
        if !is_acknowledged {
            return warn!(agent_id, duration_ms = took.0, "session_reconciliation_failed");
        }
        self.reconciliation_time.with_label_values(&[agent_id]).observe(took.duration().as_secs_f64());
        info!(
            agent_id,
            sessions_killed = killed,
            sessions_preserved = preserved,
            sessions_failed = failed,
            duration_ms = took.0,
            "session_reconciliation_complete"
        );
    }

    pub(crate) fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
