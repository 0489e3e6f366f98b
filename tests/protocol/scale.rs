//! A thousand terminals on one agent.

use std::fs;

use berth_proto::wire::Leave;
use berth_proto::wire::client_frame::Kind;
use serde_json::Value;
use tokio::task::JoinSet;

use crate::rig::{Client, Cluster, Viewer, terminal, until_equal};

const TERMINALS: usize = 1000;

/// A process's descriptors and children.
fn holdings(pid: &Value) -> (usize, usize) {
    let parent = format!("\nPPid:\t{pid}\n");
    let statuses =
        fs::read_dir("/proc").unwrap().flatten().flat_map(|entry| fs::read_to_string(entry.path().join("status")));
    let children = statuses.filter(|status| status.contains(&parent)).count();
    (fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count(), children)
}

#[tokio::test]
async fn a_thousand_terminals_echo_their_own_bytes_and_leave_nothing_behind() {
    let cluster = Cluster::up();
    let client = Client::connect(&cluster).await;
    let session = client.session().await;
    let status: Value = serde_json::from_str(&cluster.berth(&["status", "-o", "json"])).unwrap();
    let look = async || ["keeper_pid", "mux_pid"].map(|daemon| holdings(&status["agents"][0][daemon]));
    let before = look().await;

    let mut opening = JoinSet::new();
    for _ in 0..TERMINALS {
        let client = client.clone();
        opening.spawn(async move { Viewer::open(&client, terminal(session, "exec cat")).await });
    }
    let mut viewers = opening.join_all().await;
    assert!(look().await.iter().all(|&(descriptors, _)| descriptors > TERMINALS));
    for (number, viewer) in viewers.iter_mut().enumerate() {
        viewer.write(format!("terminal {number}\n").as_bytes()).await;
    }
    for (number, viewer) in viewers.iter_mut().enumerate() {
        // From the line discipline, and then from cat.
        for _ in 0..2 {
            assert_eq!(viewer.read_until("\r\n").await, format!("terminal {number}"));
        }
    }
    for viewer in &mut viewers {
        viewer.send(Kind::Leave(Leave::default())).await;
    }
    until_equal(before, look).await;
}
