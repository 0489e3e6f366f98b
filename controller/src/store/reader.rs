//! Reads, which run beside the writer.

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use berth_proto::api::{Output, State};
use berth_proto::ids::SessionId;
use berth_proto::units::Time;
use sqlx::{QueryBuilder, SqlitePool};

use super::parse_all;
use crate::cluster::{Event, SessionRecord};
use crate::recording::Anchor;

pub(crate) struct Store {
    pub(super) pool: SqlitePool,
}

fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl Store {
    pub(crate) async fn session(&self, id: SessionId) -> Result<Option<SessionRecord>> {
        let query = sqlx::query_scalar("SELECT record FROM sessions WHERE id = $1").bind(signed(id.0));
        Ok(parse_all(&query.fetch_all(&self.pool).await?)?.pop())
    }

    pub(crate) async fn session_with_key(&self, owner: &str, key: &str) -> Result<Option<SessionRecord>> {
        let query = sqlx::query_scalar("SELECT record FROM sessions WHERE owner = $1 AND idempotency_key = $2");
        Ok(parse_all(&query.bind(owner).bind(key).fetch_all(&self.pool).await?)?.pop())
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
            query.push(" AND owner = ").push_bind(owner);
        }
        if let Some(state) = state {
            query.push(" AND state = ").push_bind(state.word());
        }
        query.push(" ORDER BY id LIMIT ").push_bind(i64::from(most));
        parse_all(&query.build_query_scalar().fetch_all(&self.pool).await?)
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
            query.push(" AND (SELECT owner FROM sessions WHERE sessions.id = session_id) = ").push_bind(owner);
        }
        query.push(" ORDER BY id LIMIT ").push_bind(i64::from(most));
        let event = |(id, session, at, state, reason, topic, user): Row| {
            let (id, session, at) = (id.cast_unsigned(), SessionId(session.cast_unsigned()), Time(at.cast_unsigned()));
            Ok(Event { id, session, at, state: state.parse().map_err(anyhow::Error::msg)?, reason, topic, user })
        };
        query.build_query_as().fetch_all(&self.pool).await?.into_iter().map(event).collect()
    }

    /// All of a session's outputs, or the one at `path`.
    pub(crate) async fn outputs(&self, id: SessionId, path: Option<&str>) -> Result<Vec<Output>> {
        let mut query = QueryBuilder::new("SELECT path, size, sha256 FROM outputs WHERE session_id = ");
        query.push_bind(signed(id.0));
        if let Some(path) = path {
            query.push(" AND path = ").push_bind(path);
        }
        let rows: Vec<(String, i64, String)> =
            query.push(" ORDER BY path").build_query_as().fetch_all(&self.pool).await?;
        Ok(rows.into_iter().map(|(path, size, sha256)| Output { path, size: size.cast_unsigned(), sha256 }).collect())
    }

    pub(crate) async fn cursor(&self, name: &str) -> Result<Option<u64>> {
        let query = sqlx::query_scalar("SELECT position FROM cursors WHERE name = $1").bind(name);
        Ok(query.fetch_optional(&self.pool).await?.map(i64::cast_unsigned))
    }

    /// The earliest end of a session after `after`, and all that ended within a minute of it and by `until`.
    pub(crate) async fn next_ended(&self, after: Time, until: Time) -> Result<Vec<SessionRecord>> {
        let query = "SELECT record FROM sessions WHERE ended_at > $1 AND ended_at <= $2 \
                 AND ended_at <= 60000 + (SELECT MIN(ended_at) FROM sessions WHERE ended_at > $1)";
        parse_all(&sqlx::query_scalar(query).bind(signed(after.0)).bind(signed(until.0)).fetch_all(&self.pool).await?)
    }

    pub(crate) async fn anchor(&self, id: SessionId) -> Result<Option<Anchor>> {
        let query = sqlx::query_as("SELECT length, hash FROM recordings WHERE session_id = $1").bind(signed(id.0));
        let Some((length, hash)): Option<(i64, String)> = query.fetch_optional(&self.pool).await? else {
            return Ok(None);
        };
        let hash = BASE64.decode(hash)?.try_into().ok().context("a recording's anchor is damaged")?;
        Ok(Some(Anchor { length: length.cast_unsigned(), hash }))
    }
}
