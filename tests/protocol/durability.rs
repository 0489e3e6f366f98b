//! What the database promises.

use berth_proto::api::{self, Call, SessionRequest};
use sqlx::Connection;
use sqlx::sqlite::{SqliteConnectOptions, SqliteConnection};

use crate::rig::{Client, Cluster, in_time};

#[tokio::test]
async fn an_acknowledged_session_survives_sigkill() {
    let cluster = Cluster::up();
    for round in 0..5 {
        let request = SessionRequest { name: Some(format!("round {round}")), ..SessionRequest::default() };
        let made = Client::connect(&cluster).await.create(request).await;
        cluster.kill_controller();
        cluster.berth(&["up"]);
        let client = Client::connect(&cluster).await;
        let found: api::Session = client.call(Call::Show { id: made.id }).await;
        assert_eq!((&found.name, found.created_at), (&made.name, made.created_at));
        in_time("the session to start", client.until_up(found)).await;
    }
}

#[tokio::test]
async fn a_database_from_a_newer_version_is_refused() {
    let cluster = Cluster::up();
    cluster.berth(&["down"]);
    let options = SqliteConnectOptions::new().filename(cluster.path("controller.db"));
    let mut database = SqliteConnection::connect_with(&options).await.unwrap();
    let newer = "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time) \
                 VALUES (9999, 'newer', TRUE, x'00', 0)";
    sqlx::query(newer).execute(&mut database).await.unwrap();
    database.close().await.unwrap();
    let output = cluster.command(&["up"]).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), said.lines().count()), (Some(255), 1), "{said}");
    assert!(said.contains("controller.db: a newer berth has moved it to version 9999; upgrade berth"), "{said}");
}
