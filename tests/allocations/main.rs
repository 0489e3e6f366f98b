//! In steady state the mux's own code allocates nothing for a chunk. This binary is the test, and also the keeper and
//! the mux under test, with a counting allocator.
#![cfg(test)]

mod counter;
#[allow(dead_code, unused_imports, reason = "the protocol tests use the rest")]
#[path = "../protocol/rig/mod.rs"]
mod rig;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::process::{Child, Command, Stdio};

use berth_proto::api::{self, Call, NodeState, Page, SessionRequest};
use berth_proto::wire::CHUNK;
use clap::Parser;
use rustix::process::{Pid, Signal};

use self::rig::{Client, Cluster, Viewer, in_time, task, terminal, until_equal};

const NODE: &str = "counted";
/// Buffers grow at first, and a heartbeat allocates and frees idle buffers, so some rounds are not steady. An
/// allocation for each chunk spoils them all.
const ROUNDS: usize = 40;
const KEYSTROKES: u32 = 200;
const BULK_CHUNKS: u32 = 32;

#[derive(Parser)]
struct AgentCommand {
    #[command(flatten)]
    options: berth_agent::Options,
}

fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args();
    match (arguments.next().as_deref(), arguments.next().as_deref()) {
        (Some("berth-mux"), _) => {
            // The keeper clears the environment, so the log's place is all that a mux inherits.
            counter::start(File::create(fs::read_link("/proc/self/fd/2")?.with_extension("ledger"))?);
            berth_agent::run_if_mux().expect("the keeper gives the mux its orders")
        }
        (_, Some("--state-dir")) => berth_agent::run(&AgentCommand::parse().options),
        _ => {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(test());
            Ok(())
        }
    }
}

struct Agent<'a> {
    keeper: Child,
    cluster: &'a Cluster,
}

impl<'a> Agent<'a> {
    fn join(cluster: &'a Cluster) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg("--state-dir").arg(cluster.path(NODE)).args(["--name", NODE, "--label", "allocator=counting"]);
        command.args(["--controller", cluster.stored("credentials.json")["url"].as_str().unwrap()]);
        command.args(["--set", &format!("policy.allow_uids=[{}]", rustix::process::geteuid().as_raw())]);
        command.env("BERTH_JOIN_TOKEN", cluster.berth(&["node", "join-token"]).trim());
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(cluster.path("counted.log")).unwrap());
        Self { keeper: berth_agent::as_daemon(&mut command).spawn().unwrap(), cluster }
    }
}

impl Drop for Agent<'_> {
    fn drop(&mut self) {
        let _ = self.cluster.command(&["down"]).output();
        let _ = rustix::process::kill_process(Pid::from_child(&self.keeper), Signal::TERM);
        let _ = self.keeper.wait();
    }
}

/// The allocations since the last look, by culprit.
fn tally(ledger: &mut File) -> BTreeMap<String, u32> {
    let (mut lines, mut counts) = (String::new(), BTreeMap::new());
    ledger.read_to_string(&mut lines).unwrap();
    lines.lines().for_each(|line| *counts.entry(line.into()).or_default() += 1);
    counts
}

/// Returns whether a round of `chunks` went without an allocation of the mux's own.
async fn measure(what: &str, ledger: &mut File, chunks: u32, mut move_chunk: impl AsyncFnMut()) -> bool {
    let mut own = tally(ledger);
    assert!(own.keys().any(|name| name.starts_with("berth_agent")), "opening allocates, and the counter missed it");
    for _ in 0..ROUNDS {
        for _ in 0..chunks {
            move_chunk().await;
        }
        own = tally(ledger);
        let quinn = f64::from(own.remove(counter::QUINN).unwrap_or(0)) / f64::from(chunks);
        if own.is_empty() {
            println!("{what}: 0 allocations of the mux's own, and {quinn:.1} of quinn-proto's a chunk");
            return true;
        }
    }
    println!("{what}: the mux allocates in every round of {chunks} chunks; in the last: {own:#?}");
    false
}

async fn test() {
    let cluster = Cluster::up();
    let _agent = Agent::join(&cluster);
    let client = Client::connect(&cluster).await;
    let is_up = |node: &api::Node| node.name == NODE && node.state == NodeState::Up;
    until_equal(true, async || client.call::<Page<api::Node>>(Call::Nodes).await.items.iter().any(is_up)).await;
    let mut request = SessionRequest::default();
    request.resources.constraints.insert("allocator".into(), "counting".into());
    let session = in_time("a session", client.until_up(client.create(request).await)).await;
    let (ledger, mut is_clean) = (&mut File::open(cluster.path("counted.ledger")).unwrap(), true);

    for (kind, open, setup) in [("terminal", terminal as fn(u64, &str) -> _, "stty raw -echo;"), ("pipes", task, "")] {
        let start = async |program: &str| {
            let mut viewer = Viewer::open(&client, open(session, &format!("{setup} echo ready; {program}"))).await;
            viewer.read_until("ready\n").await;
            viewer
        };
        let mut echo = start("exec cat").await;
        let keystroke = async || {
            echo.write(b"k").await;
            echo.read(1).await;
        };
        is_clean &= measure(&format!("{kind}, keystrokes"), ledger, KEYSTROKES, keystroke).await;

        let mut source = start("exec cat /dev/zero").await;
        let output = async || {
            source.grant(CHUNK.try_into().unwrap()).await;
            source.read(CHUNK).await;
        };
        is_clean &= measure(&format!("{kind}, 64 KiB of output"), ledger, BULK_CHUNKS, output).await;

        let mut sink = start(&format!("while [ $(head -c {CHUNK} | wc -c) = {CHUNK} ]; do printf .; done")).await;
        let input = async || {
            sink.write(&[b'i'; CHUNK]).await;
            sink.read(1).await;
        };
        is_clean &= measure(&format!("{kind}, 64 KiB of input"), ledger, BULK_CHUNKS, input).await;
    }
    assert!(is_clean, "the mux allocates for chunks");
}
