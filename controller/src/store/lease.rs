//! The row in PostgreSQL that says which controller leads, and the facts that all controllers must share. No clock is
//! compared: a leader counts its beats up, and one whose count has stood still is replaced.

use std::time::Duration;

use anyhow::Result;
use sqlx::postgres::PgListener;
use sqlx::{AnyConnection, Connection};
use tokio::sync::Notify;

use super::Database;

const PATIENCE: Duration = Duration::from_secs(2);
const CHANNEL: &str = "berth_leader";
/// Ends the transactions of a leader that froze in one. They hold the row, and would hold up its successor.
const EVICT: &str = "SELECT pg_terminate_backend(pid) FROM pg_locks \
    WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database()) \
    AND relation = 'leader'::regclass AND mode = 'RowShareLock' \
    AND EXISTS (SELECT 1 FROM leader WHERE epoch = $1 AND beat = $2)";

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Term {
    pub(crate) epoch: i64,
    /// Where other controllers reach the leader. Empty once it has resigned.
    pub(crate) address: String,
    pub(crate) beat: i64,
}

/// It has a connection of its own, so that a long transaction delays no beat.
pub(crate) struct Lease {
    database: Database,
    connection: Option<AnyConnection>,
}

impl Lease {
    pub(crate) fn new(database: &Database) -> Self {
        Self { database: database.clone(), connection: None }
    }

    /// After a failure, or if the future is dropped, the next use has a new connection.
    async fn take(&mut self) -> Result<AnyConnection> {
        match self.connection.take() {
            Some(connection) => Ok(connection),
            None => self.database.connect().await,
        }
    }

    pub(crate) async fn read(&mut self) -> Result<Term> {
        let mut connection = self.take().await?;
        let query = sqlx::query_as("SELECT epoch, address, beat FROM leader");
        let (epoch, address, beat) =
            self.database.within(PATIENCE, async { Ok(query.fetch_one(&mut connection).await?) }).await?;
        self.connection = Some(connection);
        Ok(Term { epoch, address, beat })
    }

    /// Returns whether it found a row.
    async fn run(&mut self, query: sqlx::query::Query<'_, sqlx::Any, sqlx::any::AnyArguments>) -> Result<bool> {
        let mut connection = self.take().await?;
        let done = self.database.within(PATIENCE, async { Ok(query.execute(&mut connection).await?) }).await?;
        self.connection = Some(connection);
        Ok(done.rows_affected() > 0)
    }

    /// Returns the new epoch, unless the row has changed since it was `seen`.
    pub(crate) async fn seize(&mut self, seen: &Term, address: &str) -> Result<Option<i64>> {
        // It is refused if the other has another role, whose transaction then times out.
        let _ = self.run(sqlx::query(EVICT).bind(seen.epoch).bind(seen.beat)).await;
        let update = "UPDATE leader SET epoch = epoch + 1, address = $3 WHERE epoch = $1 AND beat = $2 \
                      RETURNING pg_notify($4, '')::text";
        let has_won =
            self.run(sqlx::query(update).bind(seen.epoch).bind(seen.beat).bind(address).bind(CHANNEL)).await?;
        Ok(has_won.then_some(seen.epoch + 1))
    }

    /// Returns whether that epoch still lasts.
    pub(crate) async fn beat(&mut self, epoch: i64) -> Result<bool> {
        self.run(sqlx::query("UPDATE leader SET beat = beat + 1 WHERE epoch = $1").bind(epoch)).await
    }

    pub(crate) async fn resign(&mut self, epoch: i64) -> Result<bool> {
        let update = "UPDATE leader SET address = '' WHERE epoch = $1 RETURNING pg_notify($2, '')::text";
        self.run(sqlx::query(update).bind(epoch).bind(CHANNEL)).await
    }

    /// Wakes `news` when a controller takes the lead or resigns. Notices are lost while it connects again.
    pub(crate) async fn listen(database: &Database, news: &Notify) -> std::convert::Infallible {
        let Database::Postgres(url) = database else { return std::future::pending().await };
        loop {
            if let Ok(mut listener) = PgListener::connect(url).await
                && listener.listen(CHANNEL).await.is_ok()
            {
                while listener.recv().await.is_ok() {
                    news.notify_one();
                }
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Returns the stored value of a fact. The first to ask sets it to `own`, once `establish` has succeeded.
    pub(crate) async fn agree(
        &mut self,
        name: &str,
        own: &str,
        establish: impl Future<Output = Result<()>>,
    ) -> Result<String> {
        let mut connection = self.take().await?;
        let mut transaction = connection.begin().await?;
        let insert = sqlx::query("INSERT INTO facts (name, value) VALUES ($1, $2) ON CONFLICT DO NOTHING");
        if insert.bind(name).bind(own).execute(&mut *transaction).await?.rows_affected() > 0 {
            establish.await?;
        }
        let select = sqlx::query_scalar("SELECT value FROM facts WHERE name = $1").bind(name);
        let value = select.fetch_one(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(value)
    }
}
