//! The same cases on both engines, and those of the lease on PostgreSQL, which is started for them on loopback.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use berth_proto::api::{Output, State};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time};
use sqlx::{AssertSqlSafe, Connection};
use tempfile::TempDir;

use super::writer::Deposed;
use super::*;
use crate::cluster::{Event, NodeRecord, SessionRecord, Writes};
use crate::recording::Anchor;

struct Postgres {
    directory: TempDir,
    port: u16,
}

impl Postgres {
    fn start() -> Self {
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let server = Self { directory: tempfile::tempdir().unwrap(), port };
        std::fs::set_permissions(&server.directory, std::os::unix::fs::PermissionsExt::from_mode(0o777)).unwrap();
        // ICU sorts as people do, and not as SQLite does.
        let locale = ["-EUTF8", "--locale=C", "--locale-provider=icu", "--icu-locale=en"];
        assert!(server.run("initdb", &[&["-Uberth", "-Atrust", "--no-sync"], &locale[..]].concat()));
        let options = format!("-h 127.0.0.1 -p {port} -k '' -F");
        assert!(server.run("pg_ctl", &["start", "-llog", "-o", &options]));
        server
    }

    fn run(&self, program: &str, arguments: &[&str]) -> bool {
        let found = glob::glob(&format!("/usr/lib/postgresql/*/bin/{program}")).unwrap().flatten().last();
        let mut command = Command::new(found.unwrap_or(program.into()));
        if rustix::process::geteuid().is_root() {
            command.uid(65_534).gid(65_534);
        }
        let output = command.current_dir(&self.directory).arg("-Ddata").args(arguments).output();
        let output = output.expect("PostgreSQL is not installed: tests/run installs it");
        eprint!("{}", String::from_utf8_lossy(&output.stderr));
        output.status.success()
    }

    async fn database(&self, name: &str) -> Database {
        let at = |name| Database::Postgres(format!("postgres://berth@127.0.0.1:{}/{name}", self.port));
        let create = sqlx::raw_sql(AssertSqlSafe(format!("CREATE DATABASE {name}")));
        create.execute(&mut at("postgres").connect().await.unwrap()).await.unwrap();
        at(name)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.run("pg_ctl", &["stop", "-mimmediate"]);
    }
}

async fn opened(database: &Database, directory: &Path) -> (Store, Writer) {
    open(database, &Authority::open(directory, Span::minutes(1)).unwrap()).await.unwrap()
}

/// More than one statement takes. Those with even ids have ended.
fn many_sessions() -> Writes {
    let mut writes =
        Writes { nodes: vec![NodeRecord { name: "n1".into(), ..Default::default() }], ..Writes::default() };
    for number in 1..=600 {
        let (id, ended_at) = (SessionId(number), (number % 2 == 0).then_some(Time(number << 32)));
        let (state, owner) =
            (if ended_at.is_some() { State::Completed } else { State::Ready }, format!("u{}", number % 3));
        let key = (number > 1).then(|| format!("key? {number}"));
        writes.sessions.push(SessionRecord { id, owner, state, ended_at, key, ..Default::default() });
        writes.variables.push((id, [("A".into(), format!("é{number}"))].into()));
        let reason = (number > 1).then(|| "a\0b".into());
        writes.events.push(Event {
            id: number,
            session: id,
            at: Time(number << 32),
            state,
            reason,
            topic: None,
            user: None,
        });
    }
    writes
}

async fn fill(writer: &mut Writer) {
    let output = |path: &str| Output { path: path.into(), size: 1 << 40, sha256: String::new() };
    let changes = [
        Change::Outputs(SessionId(2), ["a", "B", "_c", "é"].map(output).into()),
        Change::Anchor(SessionId(3), Anchor { length: 9, hash: [7; 32] }),
        Change::Cursor("hook".into(), 5),
    ];
    // Twice, as after a commit whose outcome is unknown.
    for _ in 0..2 {
        writer.commit(&many_sessions(), &changes).await.unwrap();
    }
}

async fn check_filled(database: &Database, directory: &Path) {
    let (store, mut writer) = opened(database, directory).await;
    let (stored, _) = writer.load().await.unwrap();
    assert_eq!((stored.live.len(), stored.nodes.len(), stored.last_session, stored.last_event), (300, 1, 600, 600));
    assert_eq!(stored.live[1].1["A"], "é3");
    let ids = |records: Vec<SessionRecord>| records.iter().map(|record| record.id.0).collect::<Vec<_>>();
    assert_eq!(ids(store.sessions(Some("u0"), Some(State::Completed), 6, 2).await.unwrap()), [12, 18]);
    assert!(store.sessions(Some("u\0"), None, 0, 9).await.unwrap().is_empty());
    assert_eq!(store.session_with_key("u1", "key? 4").await.unwrap().unwrap().id.0, 4);
    assert!(store.session(SessionId(u64::MAX)).await.unwrap().is_none());
    assert_eq!(ids(store.next_ended(Time(2 << 32), Time(u64::MAX)).await.unwrap()), [4]);
    let events = store.events(Some("u1"), None, 0, 2).await.unwrap();
    let reasons: Vec<_> = events.iter().map(|event| (event.id, event.reason.as_deref())).collect();
    assert_eq!(reasons, [(1, None), (4, Some("a\u{fffd}b"))]);
    let outputs = store.outputs(SessionId(2), None).await.unwrap();
    assert_eq!(outputs.iter().map(|output| &output.path).collect::<Vec<_>>(), ["B", "_c", "a", "é"]);
    assert_eq!(outputs[0].size, 1 << 40);
    assert!(store.outputs(SessionId(2), Some("a\0")).await.unwrap().is_empty());
    assert_eq!(store.anchor(SessionId(3)).await.unwrap(), Some(Anchor { length: 9, hash: [7; 32] }));
    assert_eq!((store.cursor("hook").await.unwrap(), store.cursor("other").await.unwrap()), (Some(5), None));
}

/// Leaves the database filled.
async fn common_cases(database: &Database, directory: &Path) {
    let (store, mut writer) = opened(database, directory).await;
    let mut other = database.connect().await.unwrap();
    sqlx::raw_sql("ALTER TABLE cursors RENAME TO hidden").execute(&mut other).await.unwrap();
    assert!(writer.commit(&many_sessions(), &[Change::Cursor("hook".into(), 1)]).await.is_err());
    assert!(store.session(SessionId(1)).await.unwrap().is_none(), "a failed batch leaves nothing");
    sqlx::raw_sql("ALTER TABLE hidden RENAME TO cursors").execute(&mut other).await.unwrap();
    fill(&mut writer).await;
    check_filled(database, directory).await;
    let count = sqlx::query_scalar::<_, i64>("SELECT COUNT(*) FROM environments");
    assert_eq!(count.fetch_one(&mut other).await.unwrap(), 300, "an ended session's variables are erased");
    let backup = directory.join("backup");
    back_up(database, &backup).await.unwrap();
    assert!(back_up(database, &backup).await.is_err());
    check_filled(&Database::Sqlite(backup), directory).await;
}

#[tokio::test]
async fn sqlite_keeps_what_it_is_given() {
    let directory = tempfile::tempdir().unwrap();
    common_cases(&Database::Sqlite(directory.path().join("a b?%41.db")), directory.path()).await;
}

#[tokio::test]
async fn postgres_keeps_what_it_is_given_and_copies_go_both_ways() {
    let (server, directory) = (Postgres::start(), tempfile::tempdir().unwrap());
    let (first, second) = (server.database("first").await, server.database("second").await);
    common_cases(&first, directory.path()).await;
    let file = Database::Sqlite(directory.path().join("between"));
    copy(&first, &file).await.unwrap();
    copy(&file, &second).await.unwrap();
    check_filled(&second, directory.path()).await;
    assert!(copy(&file, &second).await.unwrap_err().to_string().contains("already holds"));
}

#[tokio::test]
async fn a_leader_that_froze_in_a_transaction_is_replaced_and_writes_no_more() {
    let (server, directory) = (Postgres::start(), tempfile::tempdir().unwrap());
    let database = server.database("lease").await;
    let ((store, mut writer), mut lease) = (opened(&database, directory.path()).await, Lease::new(&database));
    let vacant = lease.read().await.unwrap();
    writer.epoch = lease.seize(&vacant, "a").await.unwrap();
    assert_eq!((writer.epoch, lease.seize(&vacant, "b").await.unwrap()), (Some(1), None));
    writer.commit(&Writes::default(), &[Change::Fence]).await.unwrap();

    let mut frozen = database.connect().await.unwrap();
    let mut transaction = frozen.begin().await.unwrap();
    let half = "SELECT epoch FROM leader FOR KEY SHARE; INSERT INTO cursors VALUES ('late', 1)";
    sqlx::raw_sql(half).execute(&mut *transaction).await.unwrap();
    let before = lease.read().await.unwrap();
    assert!(lease.beat(1).await.unwrap(), "a transaction holds up no beat");
    assert_eq!(lease.seize(&before, "b").await.unwrap(), None, "a leader that beats stays");
    let last = lease.read().await.unwrap();
    assert_eq!(lease.seize(&last, "b").await.unwrap(), Some(2));

    assert!(transaction.commit().await.is_err() && !lease.beat(1).await.unwrap());
    assert!(writer.commit(&many_sessions(), &[]).await.unwrap_err().is::<Deposed>());
    assert!(store.cursor("late").await.unwrap().is_none() && store.session(SessionId(1)).await.unwrap().is_none());
}

#[test]
fn a_copy_leaves_no_table_out() {
    let made = database::MIGRATIONS.iter().flat_map(|(.., sql)| sql.split("CREATE TABLE ").skip(1));
    for table in made.filter_map(|rest| rest.split(' ').next()) {
        assert!(copy::TABLES.contains(&table) || ["leader", "facts"].contains(&table), "{table}");
    }
}
