//! Work that nobody waits for: asking for nodes, and removing the data of sessions that ended long ago.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use berth_proto::api;
use berth_proto::units::{Span, Time};
use berth_proto::wire::{Code, Error};
use tracing::{info, warn};

use super::Service;
use crate::cluster::SessionRecord;
use crate::store::Change;

const PROVISION_PATIENCE: Duration = Duration::from_secs(30 * 60);
const RETENTION_CURSOR: &str = "retention";

impl Service {
    /// What users have written reaches the command as variables, never as its text.
    pub(super) async fn provision(self: Arc<Self>, session: Box<api::Session>, nodes: usize) {
        let script = self.config.vcluster.get(&session.vcluster).and_then(|vcluster| vcluster.provision.clone());
        let mut command = tokio::process::Command::new("/bin/sh");
        command.arg("-c").arg(script.unwrap_or_default()).stdin(Stdio::null()).stdout(Stdio::null()).kill_on_drop(true);
        command.envs([
            ("BERTH_VCLUSTER", session.vcluster.clone()),
            ("BERTH_NODES_WANTED", nodes.to_string()),
            ("BERTH_FOR_SESSION", session.id.to_string()),
            ("BERTH_RESOURCES", serde_json::json!(session.resources).to_string()),
        ]);
        info!(session = session.id.0, vcluster = session.vcluster, nodes, "provision_called");
        let why = match tokio::time::timeout(PROVISION_PATIENCE, command.status()).await {
            Ok(Ok(status)) if status.success() => return,
            Ok(Ok(status)) => format!("the provision command ended with {status}"),
            Ok(Err(error)) => format!("the provision command could not be run: {error}"),
            Err(_) => "the provision command did not end in 30 minutes".into(),
        };
        warn!(session = session.id.0, why, "provision_failed");
        self.with(|shared| shared.cluster.provision_failed(session.id, why));
    }

    pub(super) fn check_retained(&self, record: &SessionRecord) -> Result<(), Error> {
        let retention = self.config.limits.retention;
        match record.ended_at.filter(|&end| end + retention <= Time::now()) {
            Some(_) => Err(Code::NotFound.because(format!(
                "session {} ended more than {retention} ago, and its data is no longer kept",
                record.id
            ))),
            None => Ok(()),
        }
    }

    pub(crate) async fn keep_tidy(&self) {
        loop {
            tokio::time::sleep(self.config.limits.retention.clamp(Span::seconds(1), Span::minutes(10)).duration())
                .await;
            if let Err(error) = self.remove_old_data().await {
                warn!(error = format!("{error:#}"), "old_data_not_removed");
            }
        }
    }

    async fn remove_old_data(&self) -> anyhow::Result<()> {
        let until = Time(Time::now().0.saturating_sub(self.config.limits.retention.0));
        let mut after = Time(self.store.cursor(RETENTION_CURSOR).await?.unwrap_or(0));
        while let records @ [_, ..] = self.store.next_ended(after, until).await?.as_slice() {
            // A prepared workspace lives on in the session that took it, which discards it in its turn.
            for record in records {
                self.logs.remove(record.filing()).await;
                if record.duty.is_none() {
                    self.storage.remove_all(record.filing()).await?;
                }
                after = after.max(record.ended_at.unwrap_or_default());
            }
            let changes = records
                .iter()
                .map(|record| Change::RemoveOutputs(record.id))
                .chain([Change::Cursor(RETENTION_CURSOR.into(), after.0)]);
            self.apply(|shared| shared.changes.extend(changes)).await?;
        }
        Ok(())
    }
}
