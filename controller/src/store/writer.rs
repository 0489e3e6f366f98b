//! The one connection that writes.

use std::time::Duration;

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use berth_proto::api::Output;
use berth_proto::ids::SessionId;
use sqlx::query_builder::Separated;
use sqlx::{Any, AnyConnection, Connection, QueryBuilder};

use super::{Database, parse_all, text};
use crate::authority::Sealer;
use crate::cluster::{Stored, Variables, Writes};
use crate::recording::Anchor;
use crate::tokens::TokenRecord;

const ROWS_PER_STATEMENT: usize = 256;
const PATIENCE: Duration = Duration::from_secs(30);

/// What is stored beside the cluster's own writes, in the same transactions.
pub(crate) enum Change {
    AddToken(TokenRecord),
    RemoveToken(String),
    Outputs(SessionId, Vec<Output>),
    Anchor(SessionId, Anchor),
    RemoveOutputs(SessionId),
    Cursor(String, u64),
    /// Writes nothing, but fails as a write does if this controller no longer leads.
    Fence,
}

/// Another controller has taken the lead.
#[derive(Debug)]
pub(super) struct Deposed;

impl std::fmt::Display for Deposed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("another controller has taken the lead")
    }
}

impl std::error::Error for Deposed {}

pub(crate) struct Writer {
    pub(super) database: Database,
    /// `None` after a failure.
    pub(super) connection: Option<AnyConnection>,
    /// In a shared database, the epoch that every transaction must find.
    pub(crate) epoch: Option<i64>,
    /// For sessions' variables.
    pub(super) sealer: Sealer,
}

fn json(record: &impl serde::Serialize) -> String {
    serde_json::to_string(record).expect("records are plain data")
}

/// Runs a statement with a VALUES list between its two halves, for all of `rows`.
async fn with_rows<T>(
    (database, connection): (&Database, &mut AnyConnection),
    (before, after): (&'static str, &'static str),
    rows: &[T],
    bind: impl Fn(&mut Separated<'_, Any, &'static str>, &T),
) -> Result<()> {
    for rows in rows.chunks(ROWS_PER_STATEMENT) {
        let mut query = QueryBuilder::new(before);
        query.push_values(rows, |mut values, row| bind(&mut values, row)).push(after);
        let (sql, arguments) = database.finish(query)?;
        sqlx::query_with(sql, arguments).execute(&mut *connection).await?;
    }
    Ok(())
}

/// Until the transaction ends, no other controller can take the lead. So a successor reads all that was committed.
async fn check_epoch(connection: &mut AnyConnection, epoch: i64) -> Result<()> {
    let query = sqlx::query("SELECT epoch FROM leader WHERE epoch = $1 FOR KEY SHARE").bind(epoch);
    Ok(query.fetch_optional(connection).await?.map(drop).ok_or(Deposed)?)
}

impl Writer {
    /// A server may have closed the connection since its last use.
    async fn take_connection(&mut self) -> Result<AnyConnection> {
        if let Some(mut connection) = self.connection.take()
            && (!self.database.is_shared()
                || tokio::time::timeout(Duration::from_secs(2), connection.ping())
                    .await
                    .is_ok_and(|answer| answer.is_ok()))
        {
            return Ok(connection);
        }
        self.database.connect().await
    }

    pub(crate) async fn load(&mut self) -> Result<(Stored, Vec<TokenRecord>)> {
        let mut connection = self.take_connection().await?;
        let loaded = self.database.clone().within(PATIENCE, self.read(&mut connection)).await?;
        self.connection = Some(connection);
        Ok(loaded)
    }

    async fn read(&mut self, connection: &mut AnyConnection) -> Result<(Stored, Vec<TokenRecord>)> {
        let live = "SELECT record, sealed FROM sessions LEFT JOIN environments ON session_id = id WHERE ended_at IS NULL ORDER BY id";
        let (records, sealed): (Vec<String>, Vec<Option<String>>) =
            sqlx::query_as(live).fetch_all(&mut *connection).await?.into_iter().unzip();
        let unseal = |sealed: Option<String>| -> Option<Variables> {
            serde_json::from_slice(&self.sealer.unseal(&[], BASE64.decode(sealed?).ok()?)?).ok()
        };
        let variables = sealed.into_iter().map(unseal).collect::<Option<Vec<_>>>();
        let variables =
            variables.context("the database does not belong with this authority.json: restore both together")?;
        let lasts = "SELECT (SELECT COALESCE(MAX(id), 0) FROM sessions), (SELECT COALESCE(MAX(id), 0) FROM events)";
        let (last_session, last_event): (i64, i64) = sqlx::query_as(lasts).fetch_one(&mut *connection).await?;
        let stored = Stored {
            live: parse_all(&records)?.into_iter().zip(variables).collect(),
            nodes: parse_all(&sqlx::query_scalar("SELECT record FROM nodes").fetch_all(&mut *connection).await?)?,
            templates: parse_all(
                &sqlx::query_scalar("SELECT record FROM templates").fetch_all(&mut *connection).await?,
            )?,
            last_session: last_session.cast_unsigned(),
            last_event: last_event.cast_unsigned(),
        };
        Ok((stored, parse_all(&sqlx::query_scalar("SELECT record FROM tokens").fetch_all(connection).await?)?))
    }

    /// All or nothing, and on disk when it returns. Safe to repeat.
    pub(crate) async fn commit(&mut self, writes: &Writes, changes: &[Change]) -> Result<()> {
        if writes.sessions.is_empty()
            && writes.events.is_empty()
            && writes.nodes.is_empty()
            && writes.templates.is_empty()
            && changes.is_empty()
        {
            return Ok(());
        }
        let mut connection = self.take_connection().await?;
        self.database.clone().within(PATIENCE, self.write(&mut connection, writes, changes)).await?;
        self.connection = Some(connection);
        Ok(())
    }

    async fn write(&mut self, connection: &mut AnyConnection, writes: &Writes, changes: &[Change]) -> Result<()> {
        let (database, mut transaction) = (&self.database, connection.begin().await?);
        if let Some(epoch) = self.epoch {
            check_epoch(&mut transaction, epoch).await?;
        }
        let sessions = (
            "INSERT INTO sessions (id, owner, state, ended_at, idempotency_key, record) ",
            " ON CONFLICT (id) DO UPDATE SET state = excluded.state, ended_at = excluded.ended_at, record = excluded.record",
        );
        with_rows((database, &mut transaction), sessions, &writes.sessions, |values, record| {
            values.push_bind(record.id.0.cast_signed()).push_bind(text(&record.owner)).push_bind(record.state.word());
            values
                .push_bind(record.ended_at.map(|at| at.0.cast_signed()))
                .push_bind(record.key.as_deref().map(text))
                .push_bind(json(record));
        })
        .await?;
        let environments = ("INSERT INTO environments (session_id, sealed) ", " ON CONFLICT DO NOTHING");
        with_rows((database, &mut transaction), environments, &writes.variables, |values, (id, variables)| {
            values
                .push_bind(id.0.cast_signed())
                .push_bind(BASE64.encode(self.sealer.seal(&[], json(variables).into())));
        })
        .await?;
        let ended: Vec<_> = writes
            .sessions
            .iter()
            .filter(|record| record.state.has_ended())
            .map(|record| record.id.0.cast_signed())
            .collect();
        with_rows(
            (database, &mut transaction),
            ("DELETE FROM environments WHERE session_id IN (", ")"),
            &ended,
            |values, id| _ = values.push_bind(id),
        )
        .await?;
        let events =
            ("INSERT INTO events (id, session_id, at, state, reason, topic, actor) ", " ON CONFLICT DO NOTHING");
        with_rows((database, &mut transaction), events, &writes.events, |values, event| {
            values
                .push_bind(event.id.cast_signed())
                .push_bind(event.session.0.cast_signed())
                .push_bind(event.at.0.cast_signed());

            values
                .push_bind(event.state.word())
                .push_bind(event.reason.as_deref().map(text))
                .push_bind(event.topic.as_deref().map(text))
                .push_bind(event.user.as_deref().map(text));
        })
        .await?;
        let nodes = ("INSERT INTO nodes (name, record) ", " ON CONFLICT (name) DO UPDATE SET record = excluded.record");
        with_rows((database, &mut transaction), nodes, &writes.nodes, |values, node| {
            _ = values.push_bind(&node.name).push_bind(json(node))
        })
        .await?;
        let templates = (
            "INSERT INTO templates (name, version, record) ",
            " ON CONFLICT (name, version) DO UPDATE SET record = excluded.record",
        );
        with_rows((database, &mut transaction), templates, &writes.templates, |values, stored| {
            values.push_bind(&stored.template.name).push_bind(i64::from(stored.version)).push_bind(json(stored));
        })
        .await?;
        for change in changes {
            apply(database, &mut transaction, change).await?;
        }
        Ok(transaction.commit().await?)
    }
}

async fn apply(database: &Database, connection: &mut AnyConnection, change: &Change) -> Result<()> {
    let query = match change {
        Change::Fence => return Ok(()),
        Change::AddToken(token) => {
            sqlx::query("INSERT INTO tokens (hash, record) VALUES ($1, $2) ON CONFLICT DO NOTHING")
                .bind(&token.hash)
                .bind(json(token))
        }
        Change::RemoveToken(hash) => sqlx::query("DELETE FROM tokens WHERE hash = $1").bind(hash),
        Change::RemoveOutputs(id) => sqlx::query("DELETE FROM outputs WHERE session_id = $1").bind(id.0.cast_signed()),
        Change::Cursor(name, position) => {
            let upsert = "INSERT INTO cursors (name, position) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET position = excluded.position";
            sqlx::query(upsert).bind(text(name)).bind(position.cast_signed())
        }
        Change::Anchor(id, anchor) => {
            let upsert = "INSERT INTO recordings (session_id, length, hash) VALUES ($1, $2, $3) \
                          ON CONFLICT (session_id) DO UPDATE SET length = excluded.length, hash = excluded.hash";
            sqlx::query(upsert)
                .bind(id.0.cast_signed())
                .bind(anchor.length.cast_signed())
                .bind(BASE64.encode(anchor.hash))
        }
        Change::Outputs(id, outputs) => {
            let upsert = (
                "INSERT INTO outputs (session_id, path, size, sha256) ",
                " ON CONFLICT (session_id, path) DO UPDATE SET size = excluded.size, sha256 = excluded.sha256",
            );
            return with_rows((database, connection), upsert, outputs, |values, output| {
                values
                    .push_bind(id.0.cast_signed())
                    .push_bind(text(&output.path))
                    .push_bind(output.size.cast_signed())
                    .push_bind(&output.sha256);
            })
            .await;
        }
    };
    query.execute(connection).await?;
    Ok(())
}
