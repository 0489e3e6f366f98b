//! The database. Its SQL keeps to what SQLite and PostgreSQL share. Keystrokes and output never come here.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use berth_proto::files;
use berth_proto::ids::SessionId;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::query_builder::Separated;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{Connection, QueryBuilder, SqlSafeStr, Sqlite, SqliteConnection, SqlitePool};

use crate::authority::Authority;
use crate::cluster::{SessionRecord, Stored, Variables, Writes};
use crate::tokens::{TokenChange, TokenRecord};

/// A released migration is never edited: the store keeps its checksum.
const MIGRATIONS: [(i64, &str, &str); 1] = [(1, "sessions", include_str!("../migrations/0001_sessions.sql"))];
const ROWS_PER_STATEMENT: usize = 256;

/// Reads, which run beside the writer.
pub(crate) struct Store {
    pool: SqlitePool,
}

pub(crate) struct Writer {
    connection: SqliteConnection,
    authority: Arc<Authority>,
}

fn path_of(url: Option<&str>, state_dir: &Path) -> Result<PathBuf> {
    let Some(url) = url else { return Ok(state_dir.join("controller.db")) };
    match url.strip_prefix("sqlite://").or(url.strip_prefix("sqlite:")) {
        Some(path) => Ok(state_dir.join(path)),
        None => bail!("store.url must be sqlite://PATH: this release has no other store"),
    }
}

pub(crate) async fn open(url: Option<&str>, state_dir: &Path, authority: Arc<Authority>) -> Result<(Store, Writer)> {
    let path = path_of(url, state_dir)?;
    // SQLite gives its other files the mode of this one.
    files::open_private(&path)?;
    let options = SqliteConnectOptions::new().filename(&path).journal_mode(SqliteJournalMode::Wal);
    let options = options.synchronous(SqliteSynchronous::Full).pragma("secure_delete", "on");
    let failure = || format!("cannot open the database {}", path.display());
    let mut connection = SqliteConnection::connect_with(&options).await.with_context(failure)?;
    let migrations = MIGRATIONS.map(|(version, name, sql)| {
        Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    });
    match Migrator::with_migrations(migrations.into()).run(&mut connection).await {
        Err(MigrateError::VersionMissing(version)) => {
            bail!("{}: a newer berth has moved it to version {version}; upgrade berth", failure())
        }
        result => result.with_context(failure)?,
    }
    let pool = SqlitePoolOptions::new()
        .max_connections(2)
        .test_before_acquire(false)
        .connect_lazy_with(options.read_only(true));
    Ok((Store { pool }, Writer { connection, authority }))
}

fn parse_all<T: serde::de::DeserializeOwned>(records: &[String]) -> Result<Vec<T>> {
    records.iter().map(|record| serde_json::from_str(record).context("a record in the database is damaged")).collect()
}

fn json(record: &impl serde::Serialize) -> String {
    serde_json::to_string(record).expect("records are plain data")
}

impl Store {
    pub(crate) async fn session(&self, id: SessionId) -> Result<Option<SessionRecord>> {
        let query = sqlx::query_scalar("SELECT record FROM sessions WHERE id = $1").bind(id.0.cast_signed());
        Ok(parse_all(&query.fetch_all(&self.pool).await?)?.pop())
    }

    pub(crate) async fn sessions(
        &self,
        owner: Option<&str>,
        after: SessionId,
        most: u32,
    ) -> Result<Vec<SessionRecord>> {
        let mut query = QueryBuilder::new("SELECT record FROM sessions WHERE id > ");
        query.push_bind(i64::try_from(after.0).unwrap_or(i64::MAX));
        if let Some(owner) = owner {
            query.push(" AND owner = ").push_bind(owner);
        }
        query.push(" ORDER BY id LIMIT ").push_bind(i64::from(most));
        parse_all(&query.build_query_scalar().fetch_all(&self.pool).await?)
    }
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
            serde_json::from_slice(&self.authority.unseal(BASE64.decode(sealed?).ok()?)?).ok()
        };
        let variables = sealed.into_iter().map(unseal).collect::<Option<Vec<_>>>();
        let variables =
            variables.context("the database does not belong with this authority.json: restore both together")?;
        let lasts = "SELECT (SELECT COALESCE(MAX(id), 0) FROM sessions), (SELECT COALESCE(MAX(id), 0) FROM events)";
        let (last_session, last_event): (i64, i64) = sqlx::query_as(lasts).fetch_one(&mut *connection).await?;
        let stored = Stored {
            live: parse_all(&records)?.into_iter().zip(variables).collect(),
            nodes: parse_all(&sqlx::query_scalar("SELECT record FROM nodes").fetch_all(&mut *connection).await?)?,
            last_session: last_session.cast_unsigned(),
            last_event: last_event.cast_unsigned(),
        };
        Ok((stored, parse_all(&sqlx::query_scalar("SELECT record FROM tokens").fetch_all(connection).await?)?))
    }

    /// All or nothing, and on disk when it returns. Safe to repeat.
    pub(crate) async fn commit(&mut self, writes: &Writes, tokens: &[TokenChange]) -> Result<()> {
        if writes.sessions.is_empty() && writes.nodes.is_empty() && tokens.is_empty() {
            return Ok(());
        }
        let mut transaction = self.connection.begin().await?;
        let sessions = (
            "INSERT INTO sessions (id, owner, state, ended_at, record) ",
            " ON CONFLICT (id) DO UPDATE SET state = excluded.state, ended_at = excluded.ended_at, record = excluded.record",
        );
        with_rows(&mut transaction, sessions, &writes.sessions, |values, record| {
            values.push_bind(record.id.0.cast_signed()).push_bind(&record.owner).push_bind(record.state.word());
            values.push_bind(record.ended_at.map(|at| at.0.cast_signed())).push_bind(json(record));
        })
        .await?;
        let environments = ("INSERT INTO environments (session_id, sealed) ", " ON CONFLICT DO NOTHING");
        with_rows(&mut transaction, environments, &writes.variables, |values, (id, variables)| {
            values.push_bind(id.0.cast_signed()).push_bind(BASE64.encode(self.authority.seal(json(variables).into())));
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
        let events = ("INSERT INTO events (id, session_id, at, state, reason) ", " ON CONFLICT DO NOTHING");
        with_rows(&mut transaction, events, &writes.events, |values, event| {
            values
                .push_bind(event.id.cast_signed())
                .push_bind(event.session.0.cast_signed())
                .push_bind(event.at.0.cast_signed());
            values.push_bind(event.state.word()).push_bind(&event.reason);
        })
        .await?;
        let nodes = ("INSERT INTO nodes (name, record) ", " ON CONFLICT (name) DO UPDATE SET record = excluded.record");
        with_rows(&mut transaction, nodes, &writes.nodes, |values, node| {
            _ = values.push_bind(&node.name).push_bind(json(node))
        })
        .await?;
        for change in tokens {
            let query = match change {
                TokenChange::Add(token) => {
                    sqlx::query("INSERT INTO tokens (hash, record) VALUES ($1, $2) ON CONFLICT DO NOTHING")
                        .bind(&token.hash)
                        .bind(json(token))
                }
                TokenChange::Remove(hash) => sqlx::query("DELETE FROM tokens WHERE hash = $1").bind(hash),
            };
            query.execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }
}
