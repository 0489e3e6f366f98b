//! Where the database is, how it is connected to, and what differs between the two engines.

use std::fmt::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use berth_proto::files;
use sqlx::any::{AnyArguments, AnyPoolOptions};
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::{Any, AnyConnection, AnyPool, AssertSqlSafe, Connection, Execute, QueryBuilder, SqlSafeStr, SqlStr};

/// A released migration is never edited: the store keeps its checksum.
pub(super) const MIGRATIONS: [(i64, &str, &str); 1] =
    [(1, "sessions", include_str!("../../migrations/0001_sessions.sql"))];
const CONNECT_PATIENCE: Duration = Duration::from_secs(5);
const SQLITE_SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON";
/// The timeout frees the locks of a connection that its controller has given up, and whose end the server has missed.
const POSTGRES_SETTINGS: &str = "SET synchronous_commit = on; SET idle_in_transaction_session_timeout = '15s'; \
                                 SET default_transaction_isolation = 'read committed'";

#[derive(Clone)]
pub(crate) enum Database {
    Sqlite(PathBuf),
    Postgres(String),
}

/// Without the user, the password and the parameters.
impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => match reqwest::Url::parse(url) {
                Ok(url) => {
                    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
                    write!(f, "postgres://{}{port}{}", url.host_str().unwrap_or_default(), url.path())
                }
                Err(_) => f.write_str("at that postgres:// URL"),
            },
        }
    }
}

impl Database {
    /// A relative path starts at `base`.
    pub(crate) fn at(url: Option<&str>, base: &Path) -> Result<Self> {
        let url = url.unwrap_or("controller.db");
        match url.split_once("://") {
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(url.into())),
            Some(("sqlite", path)) => Ok(Self::Sqlite(base.join(path))),
            None => Ok(Self::Sqlite(base.join(url.strip_prefix("sqlite:").unwrap_or(url)))),
            Some(_) => bail!("store.url must be sqlite://PATH or postgres://USER@HOST/DATABASE"),
        }
    }

    /// Whether other controllers may use it too.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    fn url(&self, sqlite_mode: &str) -> String {
        sqlx::any::install_default_drivers();
        match self {
            Self::Postgres(url) => url.clone(),
            Self::Sqlite(path) => {
                let escaped: String = path.as_os_str().as_bytes().iter().map(|byte| format!("%{byte:02x}")).collect();
                format!("sqlite:{escaped}?mode={sqlite_mode}")
            }
        }
    }

    /// A server that is cut off or frozen never answers, and TCP takes many minutes to say so.
    pub(super) async fn within<T>(&self, patience: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
        let patience = if self.is_shared() { patience } else { Duration::MAX };
        tokio::time::timeout(patience, work).await.map_err(|_| anyhow!("it does not answer"))?
    }

    pub(super) async fn connect_to_read(&self) -> Result<AnyConnection> {
        self.within(CONNECT_PATIENCE, async { Ok(AnyConnection::connect(&self.url("ro")).await?) }).await
    }

    pub(super) async fn connect(&self) -> Result<AnyConnection> {
        let settings = if self.is_shared() { POSTGRES_SETTINGS } else { SQLITE_SETTINGS };
        self.within(CONNECT_PATIENCE, async {
            let mut connection = AnyConnection::connect(&self.url("rw")).await?;
            sqlx::raw_sql(settings).execute(&mut connection).await?;
            Ok(connection)
        })
        .await
    }

    pub(super) fn readers(&self) -> Result<AnyPool> {
        let options = match self {
            Self::Sqlite(_) => AnyPoolOptions::new().max_connections(2).test_before_acquire(false),
            Self::Postgres(_) => AnyPoolOptions::new().max_connections(4),
        };
        Ok(options.connect_lazy(&self.url("ro"))?)
    }

    /// Connects, and makes or migrates the tables.
    pub(super) async fn prepare(&self) -> Result<AnyConnection> {
        if let Self::Sqlite(path) = self {
            // SQLite gives its other files the mode of this one.
            files::open_private(path)?;
        }
        let prepared = async {
            let mut connection = self.connect().await.map_err(|why| self.advise(&why))?;
            if self.is_shared() {
                let encoding: String = sqlx::query_scalar("SHOW server_encoding").fetch_one(&mut connection).await?;
                ensure!(encoding == "UTF8", "its encoding is {encoding}: make it with `createdb -E UTF8 -T template0`");
            }
            migrate(&mut connection).await.map(|()| connection)
        };
        prepared.await.with_context(|| format!("cannot open the database {self}"))
    }

    pub(super) fn advise(&self, why: &anyhow::Error) -> anyhow::Error {
        let step = if self.is_shared() { "check the URL, and that PostgreSQL runs" } else { "check the path" };
        anyhow!("{why}; {step}")
    }

    /// The builder writes `?` for each value, and PostgreSQL wants them numbered. SQLite takes both, but is slow to
    /// bind many numbered ones.
    pub(super) fn finish(&self, mut builder: QueryBuilder<Any>) -> Result<(SqlStr, AnyArguments)> {
        let arguments = builder.build().take_arguments().map_err(|why| anyhow!(why))?.unwrap_or_default();
        let written = builder.into_string();
        if !self.is_shared() {
            return Ok((AssertSqlSafe(written).into_sql_str(), arguments));
        }
        let mut pieces = written.split('?');
        let mut numbered = pieces.next().unwrap_or_default().to_owned();
        pieces.zip(1..).try_for_each(|(piece, number)| write!(numbered, "${number}{piece}"))?;
        Ok((AssertSqlSafe(numbered).into_sql_str(), arguments))
    }
}

async fn migrate(connection: &mut AnyConnection) -> Result<()> {
    let migrations = MIGRATIONS.map(|(version, name, sql)| {
        Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    });
    match Migrator::with_migrations(migrations.into()).run(connection).await {
        Err(MigrateError::VersionMissing(version)) => {
            bail!("a newer berth has moved it to version {version}; upgrade berth")
        }
        result => Ok(result?),
    }
}
