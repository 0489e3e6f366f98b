//! Reads, which run beside the writer.

use std::time::Duration;

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use berth_proto::api::{Output, State};
use berth_proto::ids::SessionId;
use berth_proto::units::Time;
use sqlx::any::AnyRow;
use sqlx::{Any, AnyPool, FromRow, QueryBuilder};

use super::{Database, parse_all, text};
use crate::cluster::{Event, SessionRecord};
use crate::recording::Anchor;

const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Store {
    pub(super) database: Database,
    pub(super) pool: AnyPool,
}

fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl Store {
    async fn rows<T: for<'r> FromRow<'r, AnyRow> + Send + Unpin>(&self, query: QueryBuilder<Any>) -> Result<Vec<T>> {
        let (sql, arguments) = self.database.finish(query)?;
        self.database
            .within(PATIENCE, async { Ok(sqlx::query_as_with(sql, arguments).fetch_all(&self.pool).await?) })
            .await
    }

    async fn records(&self, query: QueryBuilder<Any>) -> Result<Vec<SessionRecord>> {
        parse_all(&self.rows(query).await?.into_iter().map(|(record,)| record).collect::<Vec<String>>())
    }

    pub(crate) async fn session(&self, id: SessionId) -> Result<Option<SessionRecord>> {
        let mut query = QueryBuilder::new("SELECT record FROM sessions WHERE id = ");
        query.push_bind(signed(id.0));
        Ok(self.records(query).await?.pop())
    }

    pub(crate) async fn session_with_key(&self, owner: &str, key: &str) -> Result<Option<SessionRecord>> {
        let mut query = QueryBuilder::new("SELECT record FROM sessions WHERE owner = ");
        query.push_bind(text(owner)).push(" AND idempotency_key = ").push_bind(text(key));
        Ok(self.records(query).await?.pop())
    }

    pub(crate) async fn sessions(
        &self,
        owner: Option<&str>,
        state: Option<State>,
        after: u64,
        most: u32,
    ) -> Result<Vec<SessionRecord>> {
        let mut query = QueryBuilder::new("SELECT record FROM sessions WHERE id > ");
        query.push_bind(signed(after));
        if let Some(owner) = owner {
            query.push(" AND owner = ").push_bind(text(owner));
        }
        if let Some(state) = state {
            query.push(" AND state = ").push_bind(state.word());
        }
        query.push(" ORDER BY id LIMIT ").push_bind(i64::from(most));
        self.records(query).await
    }

    pub(crate) async fn events(
        &self,
        owner: Option<&str>,
        session: Option<SessionId>,
        after: u64,
        most: u32,
    ) -> Result<Vec<Event>> {
        type Row = (i64, i64, i64, String, Option<String>, Option<String>, Option<String>);
        let mut query =
            QueryBuilder::new("SELECT id, session_id, at, state, reason, topic, actor FROM events WHERE id > ");
        query.push_bind(signed(after));
        if let Some(session) = session {
            query.push(" AND session_id = ").push_bind(signed(session.0));
        }
        if let Some(owner) = owner {
            query.push(" AND (SELECT owner FROM sessions WHERE sessions.id = session_id) = ").push_bind(text(owner));
        }
        query.push(" ORDER BY id LIMIT ").push_bind(i64::from(most));
        let event = |(id, session, at, state, reason, topic, user): Row| {
            let (id, session, at) = (id.cast_unsigned(), SessionId(session.cast_unsigned()), Time(at.cast_unsigned()));
            Ok(Event { id, session, at, state: state.parse().map_err(anyhow::Error::msg)?, reason, topic, user })
        };
        self.rows(query).await?.into_iter().map(event).collect()
    }

    /// All of a session's outputs, or the one at `path`.
    pub(crate) async fn outputs(&self, id: SessionId, path: Option<&str>) -> Result<Vec<Output>> {
        let mut query = QueryBuilder::new("SELECT path, size, sha256 FROM outputs WHERE session_id = ");
        query.push_bind(signed(id.0));
        if let Some(path) = path {
            query.push(" AND path = ").push_bind(text(path));
        }
        let mut rows: Vec<(String, i64, String)> = self.rows(query).await?;
        // Here, since PostgreSQL would sort by its locale.
        rows.sort();
        Ok(rows.into_iter().map(|(path, size, sha256)| Output { path, size: size.cast_unsigned(), sha256 }).collect())
    }

    pub(crate) async fn cursor(&self, name: &str) -> Result<Option<u64>> {
        let mut query = QueryBuilder::new("SELECT position FROM cursors WHERE name = ");
        query.push_bind(text(name));
        Ok(self.rows(query).await?.pop().map(|(position,)| i64::cast_unsigned(position)))
    }

    /// The earliest end of a session after `after`, and all that ended within a minute of it and by `until`.
    pub(crate) async fn next_ended(&self, after: Time, until: Time) -> Result<Vec<SessionRecord>> {
        let mut query = QueryBuilder::new("SELECT record FROM sessions WHERE ended_at > ");
        query.push_bind(signed(after.0)).push(" AND ended_at <= ").push_bind(signed(until.0));
        query.push(" AND ended_at <= 60000 + (SELECT MIN(ended_at) FROM sessions WHERE ended_at > ");
        query.push_bind(signed(after.0)).push(")");
        self.records(query).await
    }

    pub(crate) async fn anchor(&self, id: SessionId) -> Result<Option<Anchor>> {
        let mut query = QueryBuilder::new("SELECT length, hash FROM recordings WHERE session_id = ");
        query.push_bind(signed(id.0));
        let Some((length, hash)): Option<(i64, String)> = self.rows(query).await?.pop() else {
            return Ok(None);
        };
        let hash = BASE64.decode(hash)?.try_into().ok().context("a recording's anchor is damaged")?;
        Ok(Some(Anchor { length: length.cast_unsigned(), hash }))
    }
}
