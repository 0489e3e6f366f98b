//! Copies a database, as it is at one instant, to an empty one of either engine.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use berth_proto::files;
use futures_util::TryStreamExt;
use sqlx::any::{AnyRow, AnyTypeInfoKind};
use sqlx::{AnyConnection, AssertSqlSafe, Column, Connection, Executor, QueryBuilder, Row, SqlSafeStr, Statement};

use super::database::MIGRATIONS;
use super::{Database, Lease};

/// All but `leader` and `facts`, which are about the controllers of one database.
pub(super) const TABLES: [&str; 9] =
    ["sessions", "environments", "events", "nodes", "tokens", "outputs", "recordings", "templates", "cursors"];
const ROWS_PER_STATEMENT: usize = 256;
/// Longer than any leader takes between two beats.
const WATCH: Duration = Duration::from_millis(1500);

/// Moves a cluster, so no controller may be using either database. Returns the number of rows.
pub(crate) async fn copy(from: &Database, to: &Database) -> Result<u64> {
    let source = open_source(from).await?;
    let target = to.prepare().await?;
    for database in [from, to] {
        ensure!(!is_in_use(database).await?, "a controller is using {database}: stop every controller first");
    }
    transfer((from, source), (to, target)).await
}

/// The backup is a SQLite file, whatever the engine. It appears whole or not at all.
pub(crate) async fn back_up(from: &Database, file: &Path) -> Result<u64> {
    ensure!(!file.exists(), "{} exists: name a new file", file.display());
    let (source, draft) = (open_source(from).await?, file.with_added_extension(format!("{}.new", std::process::id())));
    let written = async {
        let to = Database::Sqlite(draft.clone());
        let mut target = to.prepare().await?;
        // One file, which can be read where nothing can be written.
        sqlx::raw_sql("PRAGMA journal_mode = DELETE").execute(&mut target).await?;
        let rows = transfer((from, source), (&to, target)).await?;
        std::fs::rename(&draft, file)?;
        std::fs::File::open(file.parent().unwrap_or(file))?.sync_all()?;
        anyhow::Ok(rows)
    };
    written.await.inspect_err(|_| drop(std::fs::remove_file(&draft))).context("no backup was made")
}

async fn open_source(from: &Database) -> Result<AnyConnection> {
    let opened = async {
        let mut connection = from.connect_to_read().await.map_err(|why| from.advise(&why))?;
        let version = sqlx::query_scalar("SELECT MAX(version) FROM _sqlx_migrations").fetch_one(&mut connection);
        let version: i64 = version.await.ok().context("it holds no cluster: check --state-dir and store.url")?;
        ensure!(version == MIGRATIONS[MIGRATIONS.len() - 1].0, "use the release of berth that last ran on it");
        Ok(connection)
    };
    opened.await.with_context(|| format!("cannot read the database {from}"))
}

async fn is_in_use(database: &Database) -> Result<bool> {
    if let Database::Sqlite(path) = database {
        // SQLite removes the log when the last writer closes; a backup beside a running controller has none.
        let has_log = path.with_file_name(format!("{}-wal", path.file_name().unwrap_or_default().display())).exists();
        return Ok(has_log && path.parent().and_then(files::lock_holder).is_some());
    }
    let mut lease = Lease::new(database);
    let before = lease.read().await?;
    if before.address.is_empty() {
        return Ok(false);
    }
    tokio::time::sleep(WATCH).await;
    Ok(lease.read().await? != before)
}

async fn transfer(
    (from, mut source): (&Database, AnyConnection),
    (to, mut target): (&Database, AnyConnection),
) -> Result<u64> {
    let (mut reading, mut writing, mut rows) = (source.begin().await?, target.begin().await?, 0);
    if from.is_shared() {
        sqlx::raw_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY").execute(&mut *reading).await?;
    }
    for table in TABLES {
        let any = AssertSqlSafe(format!("SELECT 1 FROM {table} LIMIT 1"));
        if sqlx::query(any).fetch_optional(&mut *writing).await?.is_some() {
            bail!("{to} already holds a cluster: copy to a new, empty database");
        }
        rows +=
            copy_table(table, &mut reading, to, &mut writing).await.with_context(|| format!("cannot copy {table}"))?;
    }
    writing.commit().await?;
    target.close().await?;
    Ok(rows)
}

async fn copy_table(table: &str, source: &mut AnyConnection, to: &Database, target: &mut AnyConnection) -> Result<u64> {
    let select = AssertSqlSafe(format!("SELECT * FROM {table}")).into_sql_str();
    // From the table, since a NULL does not tell its type.
    let statement = target.prepare(select.clone()).await?;
    let is_text: Vec<_> =
        statement.columns().iter().map(|column| column.type_info().kind == AnyTypeInfoKind::Text).collect();
    let (mut chunks, mut count) = (sqlx::query(select).fetch(source).try_chunks(ROWS_PER_STATEMENT), 0);
    while let Some(rows) = chunks.try_next().await.map_err(|failure| failure.1)? {
        let (sql, arguments) = to.finish(insertion(table, &rows, &is_text)?)?;
        count += sqlx::query_with(sql, arguments).execute(&mut *target).await?.rows_affected();
    }
    Ok(count)
}

fn insertion(table: &str, rows: &[AnyRow], is_text: &[bool]) -> Result<QueryBuilder<sqlx::Any>> {
    let mut query = QueryBuilder::new(format!("INSERT INTO {table} VALUES "));
    for (number, row) in rows.iter().enumerate() {
        let mut values = query.push(if number == 0 { "(" } else { ", (" }).separated(", ");
        for (index, is_text) in is_text.iter().enumerate() {
            match is_text {
                true => values.push_bind(row.try_get::<Option<String>, _>(index)?),
                false => values.push_bind(row.try_get::<Option<i64>, _>(index)?),
            };
        }
        query.push(")");
    }
    Ok(query)
}
