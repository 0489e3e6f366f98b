//! The database. Its SQL keeps to what SQLite and PostgreSQL share. Keystrokes and output never come here.

mod reader;
mod writer;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use berth_proto::files;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{Connection, SqlSafeStr, SqliteConnection};

pub(crate) use self::reader::Store;
pub(crate) use self::writer::{Change, Writer};
use crate::authority::Authority;

/// A released migration is never edited: the store keeps its checksum.
const MIGRATIONS: [(i64, &str, &str); 1] = [(1, "sessions", include_str!("../../migrations/0001_sessions.sql"))];

fn path_of(url: Option<&str>, state_dir: &Path) -> Result<PathBuf> {
    let Some(url) = url else { return Ok(state_dir.join("controller.db")) };
    match url.strip_prefix("sqlite://").or(url.strip_prefix("sqlite:")) {
        Some(path) => Ok(state_dir.join(path)),
        None => bail!("store.url must be sqlite://PATH: this release has no other store"),
    }
}

pub(crate) async fn open(url: Option<&str>, state_dir: &Path, authority: &Authority) -> Result<(Store, Writer)> {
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
    Ok((Store { pool }, Writer { connection, sealer: authority.sealer("sealing") }))
}

fn parse_all<T: serde::de::DeserializeOwned>(records: &[String]) -> Result<Vec<T>> {
    records.iter().map(|record| serde_json::from_str(record).context("a record in the database is damaged")).collect()
}
