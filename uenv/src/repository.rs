//! Looks labels up in a repository's `index.db`.

use std::fmt::Display;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{Connection, SqliteConnection};

use crate::error::{Error, LISTED, excerpt, list, quote};
use crate::label::{ANY_SYSTEM, Label};

const SHA_LENGTH: usize = 64;

/// `records` is a view that the file itself defines, so it may never end. A real row takes some tens of steps.
const STEP_LIMIT: i32 = 20_000_000;

/// Gives one row for each image, since several labels of one image are no ambiguity.
const QUERY: &str = "
    SELECT sha256, min(name || '/' || version || ':' || tag || '@' || system || '%' || uarch) AS label
    FROM records
    WHERE (name = ?1 OR (?2 IS NULL AND ?3 IS NULL AND ?1 IN (id, sha256)))
      AND (?2 IS NULL OR version = ?2)
      AND (?3 IS NULL OR tag = ?3)
      AND (?4 IS NULL OR system = ?4)
      AND (?5 IS NULL OR uarch = ?5)
    GROUP BY sha256 ORDER BY label LIMIT ?6";

struct Record {
    sha: String,
    label: String,
}

/// Returns `images/<sha>/store.squashfs` from the first repository in which `label` matches, or an error if it
/// matches several images there. Directories without an `index.db` are passed over.
///
/// `system` is the cluster's name, which stands in for a missing `@system`.
pub async fn resolve(label: &Label, repositories: &[PathBuf], system: Option<&str>) -> Result<Option<PathBuf>, Error> {
    let system = label.system.as_deref().or(system).filter(|system| !["", ANY_SYSTEM].contains(system));
    for repository in repositories {
        match &search(repository, label, system).await?[..] {
            [] => {}
            [record] => return image(repository, record).map(Some),
            records => {
                let (label, repository) = (quote(label), quote(repository.display()));
                let matches = list(records.iter().map(|record| format!("{} (id {:.16})", record.label, record.sha)));
                return Err(Error::new(
                    format!("the uenv {label} matches several images in {repository}: {matches}"),
                    "give a fuller label or an id",
                ));
            }
        }
    }
    Ok(None)
}

async fn search(repository: &Path, label: &Label, system: Option<&str>) -> Result<Vec<Record>, Error> {
    let index = repository.join("index.db");
    match index.metadata() {
        Ok(file) if file.is_file() => query(&index, label, system).await.map_err(|error| unusable(repository, error)),
        // Opening a FIFO would wait for ever.
        Ok(_) => Err(unusable(repository, "index.db is not a file")),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(unusable(repository, error)),
    }
}

async fn query(index: &Path, label: &Label, system: Option<&str>) -> sqlx::Result<Vec<Record>> {
    // Immutable, because a reader that is merely read-only may leave -wal and -shm files, and its lock fails a
    // concurrent `uenv image pull`, which does not wait.
    let options =
        SqliteConnectOptions::new().filename(index).read_only(true).immutable(true).pragma("trusted_schema", "OFF");
    let mut connection = SqliteConnection::connect_with(&options).await?;
    connection.lock_handle().await?.set_progress_handler(STEP_LIMIT, || false);
    let rows: sqlx::Result<Vec<(String, String)>> = sqlx::query_as(QUERY)
        .bind(&label.name)
        .bind(&label.version)
        .bind(&label.tag)
        .bind(system)
        .bind(&label.uarch)
        .bind(i64::try_from(LISTED + 1).unwrap_or(i64::MAX))
        .fetch_all(&mut connection)
        .await;
    connection.close().await?;
    Ok(rows?.into_iter().map(|(sha, label)| Record { sha, label }).collect())
}

fn image(repository: &Path, Record { sha, label }: &Record) -> Result<PathBuf, Error> {
    if sha.len() != SHA_LENGTH || !sha.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')) {
        return Err(unusable(repository, format!("{} is not a SHA-256 hash", quote(sha))));
    }
    let image = repository.join("images").join(sha).join("store.squashfs");
    let fault = match image.metadata() {
        Ok(file) if file.is_file() => return Ok(image),
        Ok(_) => "not a file".into(),
        Err(error) => error.to_string(),
    };
    Err(Error::new(
        format!("the uenv {} is listed, but its image {} is unusable: {fault}", quote(label), quote(image.display())),
        "pull it again with `uenv image pull`",
    ))
}

fn unusable(repository: &Path, fault: impl Display) -> Error {
    Error::new(
        format!("cannot read the uenv repository {}: {}", quote(repository.display()), excerpt(&fault.to_string())),
        "check it with `uenv repo status`",
    )
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::*;

    /// Each hash is one digit, 64 times.
    const RECORDS: &str = "
        CREATE TABLE listed (name TEXT, version TEXT, tag TEXT, system TEXT, uarch TEXT, digit TEXT);
        INSERT INTO listed VALUES
            ('gcc', '13', 'v1', 'north', 'zen2', 'a'), ('gcc', '13', 'latest', 'north', 'zen2', 'a'),
            ('gcc', '14', 'v1', 'north', 'gh200', 'b'), ('gcc', '14', 'v1', 'south', 'gh200', 'c'),
            ('lost', '1', 'v1', 'north', 'zen2', 'd'), ('bent', '1', 'v1', 'north', 'zen2', '/');
        CREATE VIEW records AS SELECT *, replace(hex(zeroblob(32)), '0', digit) AS sha256,
            replace(hex(zeroblob(8)), '0', digit) AS id FROM listed;";

    async fn repository(statements: &[&'static str]) -> TempDir {
        // These characters mean something in SQLite's URIs.
        let dir = TempDir::with_prefix("a b?c#%41").unwrap();
        let options = SqliteConnectOptions::new().filename(dir.path().join("index.db")).create_if_missing(true);
        let mut connection = SqliteConnection::connect_with(&options).await.unwrap();
        for sql in statements {
            sqlx::raw_sql(*sql).execute(&mut connection).await.unwrap();
        }
        connection.close().await.unwrap();
        for digit in ["a", "b", "c"] {
            fs::create_dir_all(store(&dir, digit).parent().unwrap()).unwrap();
            fs::write(store(&dir, digit), "hsqs").unwrap();
        }
        dir
    }

    fn store(dir: &TempDir, digit: &str) -> PathBuf {
        dir.path().join(format!("images/{}/store.squashfs", digit.repeat(SHA_LENGTH)))
    }

    async fn find(label: &str, dirs: &[&TempDir], system: Option<&str>) -> Result<Option<PathBuf>, String> {
        fn sendable<T: Send>(future: T) -> T {
            future
        }
        let dirs: Vec<_> = dirs.iter().map(|dir| dir.path().into()).collect();
        sendable(resolve(&Label::parse(label).unwrap(), &dirs, system)).await.map_err(|error| error.to_string())
    }

    #[tokio::test]
    async fn labels_ids_and_hashes_match_exactly() {
        let dir = repository(&[RECORDS]).await;
        for (label, system, digit) in [
            ("gcc/13", None, Some("a")),
            ("gcc:latest", Some(""), Some("a")),
            ("gcc%gh200", Some("north"), Some("b")),
            ("gcc", Some("south"), Some("c")),
            ("gcc@south", Some("north"), Some("c")),
            ("gcc/13@*", Some("south"), Some("a")),
            ("gcc/13", Some("south"), None),
            ("gcc", Some("' OR ''='"), None),
            ("gc", None, None),
            ("gc_", None, None),
            ("GCC", None, None),
            (&"b".repeat(16), None, Some("b")),
            (&"b".repeat(64), None, Some("b")),
            (&"b".repeat(15), None, None),
            (&"b".repeat(16), Some("south"), None),
            ("bbbbbbbbbbbbbbbb/14", None, None),
        ] {
            assert_eq!(find(label, &[&dir], system).await, Ok(digit.map(|digit| store(&dir, digit))), "{label}");
        }
    }

    #[tokio::test]
    async fn an_ambiguous_label_lists_its_matches() {
        let error = find("gcc/14", &[&repository(&[RECORDS]).await], None).await.unwrap_err();
        let matches = "gcc/14:v1@north%gh200 (id bbbbbbbbbbbbbbbb), gcc/14:v1@south%gh200 (id cccccccccccccccc);";
        assert!(error.contains(matches), "{error}");
    }

    #[tokio::test]
    async fn the_first_repository_with_a_match_wins() {
        let (none, empty) = (TempDir::new().unwrap(), repository(&[RECORDS, "DELETE FROM listed"]).await);
        let (first, second) = (repository(&[RECORDS]).await, repository(&[RECORDS]).await);
        assert_eq!(find("gcc/13", &[&none, &empty, &first, &second], None).await, Ok(Some(store(&first, "a"))));
        assert_eq!(fs::read_dir(&none).unwrap().count(), 0);
    }

    #[tokio::test]
    async fn a_search_leaves_no_trace_even_in_wal_mode() {
        let dir = repository(&["PRAGMA journal_mode = WAL", RECORDS]).await;
        let state = || (fs::read_dir(&dir).unwrap().count(), fs::read(dir.path().join("index.db")).unwrap());
        let before = state();
        assert!(find("gcc/13", &[&dir], None).await.unwrap().is_some());
        assert!(state() == before);
    }

    #[tokio::test]
    async fn damage_is_reported() {
        let dir = repository(&[RECORDS]).await;
        assert!(find("lost", &[&dir], None).await.unwrap_err().contains("is listed, but"));
        assert!(find("bent", &[&dir], None).await.unwrap_err().contains("not a SHA-256"));
        fs::write(dir.path().join("index.db"), [1; 4096]).unwrap();
        assert!(find("gcc", &[&dir], None).await.unwrap_err().contains("not a database"));
    }

    #[tokio::test]
    async fn an_endless_view_is_interrupted() {
        let endless = "CREATE VIEW records AS WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r)
            SELECT n name, n version, n tag, n system, n uarch, n sha256, n id FROM r";
        assert!(find("gcc", &[&repository(&[endless]).await], None).await.unwrap_err().contains("interrupted"));
    }
}
