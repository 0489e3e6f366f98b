//! The one connection that writes.

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use berth_proto::api::Output;
use berth_proto::ids::SessionId;
use sqlx::query_builder::Separated;
use sqlx::{Connection, QueryBuilder, Sqlite, SqliteConnection};

use super::parse_all;
use crate::authority::Sealer;
use crate::cluster::{Stored, Variables, Writes};
use crate::recording::Anchor;
use crate::tokens::TokenRecord;

const ROWS_PER_STATEMENT: usize = 256;

/// What is stored beside the cluster's own writes, in the same transactions.
pub(crate) enum Change {
    AddToken(TokenRecord),
    RemoveToken(String),
    Outputs(SessionId, Vec<Output>),
    Anchor(SessionId, Anchor),
    RemoveOutputs(SessionId),
    Cursor(String, u64),
}

pub(crate) struct Writer {
    pub(super) connection: SqliteConnection,
    /// For sessions' variables.
    pub(super) sealer: Sealer,
}

fn json(record: &impl serde::Serialize) -> String {
    serde_json::to_string(record).expect("records are plain data")
}

/// Runs a statement with a VALUES list between its two halves, for all of `rows`.
async fn with_rows<T>(
    connection: &mut SqliteConnection,
    (before, after): (&'static str, &'static str),
    rows: &[T],
    bind: impl Fn(&mut Separated<'_, Sqlite, &'static str>, &T),
) -> Result<()> {
    for rows in rows.chunks(ROWS_PER_STATEMENT) {
        let mut query = QueryBuilder::new(before);
        query.push_values(rows, |mut values, row| bind(&mut values, row)).push(after);
        query.build().execute(&mut *connection).await?;
    }
    Ok(())
}

impl Writer {
    pub(crate) async fn load(&mut self) -> Result<(Stored, Vec<TokenRecord>)> {
        let connection = &mut self.connection;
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
        let mut transaction = self.connection.begin().await?;
        let sessions = (
            "INSERT INTO sessions (id, owner, state, ended_at, idempotency_key, record) ",
            " ON CONFLICT (id) DO UPDATE SET state = excluded.state, ended_at = excluded.ended_at, record = excluded.record",
        );
        with_rows(&mut transaction, sessions, &writes.sessions, |values, record| {
            values.push_bind(record.id.0.cast_signed()).push_bind(&record.owner).push_bind(record.state.word());
            values
                .push_bind(record.ended_at.map(|at| at.0.cast_signed()))
                .push_bind(&record.key)
                .push_bind(json(record));
        })
        .await?;
        let environments = ("INSERT INTO environments (session_id, sealed) ", " ON CONFLICT DO NOTHING");
        with_rows(&mut transaction, environments, &writes.variables, |values, (id, variables)| {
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
        with_rows(&mut transaction, ("DELETE FROM environments WHERE session_id IN (", ")"), &ended, |values, id| {
            _ = values.push_bind(id)
        })
        .await?;
        let events =
            ("INSERT INTO events (id, session_id, at, state, reason, topic, actor) ", " ON CONFLICT DO NOTHING");
        with_rows(&mut transaction, events, &writes.events, |values, event| {
            values
                .push_bind(event.id.cast_signed())
                .push_bind(event.session.0.cast_signed())
                .push_bind(event.at.0.cast_signed());

            values
                .push_bind(event.state.word())
                .push_bind(&event.reason)
                .push_bind(&event.topic)
                .push_bind(&event.user);
        })
        .await?;
        let nodes = ("INSERT INTO nodes (name, record) ", " ON CONFLICT (name) DO UPDATE SET record = excluded.record");
        with_rows(&mut transaction, nodes, &writes.nodes, |values, node| {
            _ = values.push_bind(&node.name).push_bind(json(node))
        })
        .await?;
        let templates = (
            "INSERT INTO templates (name, version, record) ",
            " ON CONFLICT (name, version) DO UPDATE SET record = excluded.record",
        );
        with_rows(&mut transaction, templates, &writes.templates, |values, stored| {
            values.push_bind(&stored.template.name).push_bind(i64::from(stored.version)).push_bind(json(stored));
        })
        .await?;
        for change in changes {
            apply(&mut transaction, change).await?;
        }
        Ok(transaction.commit().await?)
    }
}

async fn apply(connection: &mut SqliteConnection, change: &Change) -> Result<()> {
    let query = match change {
        Change::AddToken(token) => {
            sqlx::query("INSERT INTO tokens (hash, record) VALUES ($1, $2) ON CONFLICT DO NOTHING")
                .bind(&token.hash)
                .bind(json(token))
        }
        Change::RemoveToken(hash) => sqlx::query("DELETE FROM tokens WHERE hash = $1").bind(hash),
        Change::RemoveOutputs(id) => sqlx::query("DELETE FROM outputs WHERE session_id = $1").bind(id.0.cast_signed()),
        Change::Cursor(name, position) => {
            let upsert = "INSERT INTO cursors (name, position) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET position = excluded.position";
            sqlx::query(upsert).bind(name).bind(position.cast_signed())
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
            return with_rows(connection, upsert, outputs, |values, output| {
                values
                    .push_bind(id.0.cast_signed())
                    .push_bind(&output.path)
                    .push_bind(output.size.cast_signed())
                    .push_bind(&output.sha256);
            })
            .await;
        }
    };
    query.execute(connection).await?;
    Ok(())
}
