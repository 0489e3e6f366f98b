//! Viewers with no PTY of their own. On the wire each is a `berth attach`: one connection, credit, keepalives and
//! probes of the link. The pace of the probes is that of cli/src/viewer/remote.rs, and must follow it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use berth_proto::ids;
use berth_proto::units::Time;
use berth_proto::viewer::{Inflow, keepalive_wait};
use berth_proto::wire::{self, Channel, ClientFrame, Keepalive, Leave, Open, Program, ServerFrame, Size};
use berth_proto::wire::{client_frame, leave, request, server_frame};
use quinn::Connection;
use serde_json::json;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Interval, interval_at, sleep, timeout};

use crate::controller::{Controller, Stream};
use crate::reports;

const FASTEST_PROBE: Duration = Duration::from_millis(500);
const SLOWEST_PROBE: Duration = Duration::from_secs(8);
/// How long the CLI waits before it first looks for a probe's acknowledgement.
const PROBE_WAIT: Duration = Duration::from_millis(500);
const LEAVE_PATIENCE: Duration = Duration::from_secs(10);

static LIVE: AtomicU64 = AtomicU64::new(0);
static BYTES: AtomicU64 = AtomicU64::new(0);

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    controller: Controller,
    #[arg(long)]
    session: u64,
    #[arg(long)]
    count: usize,
    /// It must print something: a terminal counts as open at its first output
    #[arg(last = true, required = true)]
    argv: Vec<String>,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let (stop, mut viewers, mut open_ms) = (watch::Sender::new(()), JoinSet::new(), Vec::new());
    for _ in 0..options.count {
        let began = Instant::now();
        let viewer = Viewer::open(&options).await?;
        open_ms.push(began.elapsed().as_secs_f64() * 1e3);
        viewers.spawn(viewer.view(stop.subscribe()));
    }
    println!("{}", json!({"open_ms": open_ms}));
    reports::serve(|| json!({"live": LIVE.load(Relaxed), "bytes": BYTES.load(Relaxed)})).await;
    drop(stop);
    let _ = timeout(LEAVE_PATIENCE, viewers.join_all()).await;
    Ok(())
}

struct Viewer {
    connection: Connection,
    stream: Stream,
    inflow: Inflow,
    keepalives: Interval,
    used: watch::Sender<()>,
}

impl Viewer {
    async fn open(Options { controller, session, argv, .. }: &Options) -> Result<Self> {
        let mut inflow = Inflow::new(Channel::Stdout, true, Instant::now());
        let open = Open {
            session: *session,
            viewer: ids::random_id(),
            program: Some(Program {
                argv: argv.iter().map(|word| word.clone().into()).collect(),
                ..Program::default()
            }),
            size: Some(Size { rows: 24, cols: 80, ..Size::default() }),
            window: inflow.window(),
            ..Open::default()
        };
        let connection = controller.dial(None).await?;
        let (answer, stream) = controller.request(&connection, request::Kind::Open(open)).await?;
        let server_frame::Kind::Opened(opened) = answer else { bail!("the terminal was not opened") };
        inflow.set_round_trip(Duration::from_micros(opened.round_trip_us.into()) + connection.rtt());
        let period = Duration::from_millis(opened.keepalive_ms.max(1).into());
        let keepalives = interval_at(tokio::time::Instant::now() + keepalive_wait(period, Time::now()), period);
        let mut viewer = Self { connection, stream, inflow, keepalives, used: watch::Sender::new(()) };
        while viewer.inflow.received() == 0 {
            let frame = viewer.stream.reader.next(wire::MESSAGE_LIMIT).await?;
            viewer.receive(frame).await?;
        }
        LIVE.fetch_add(1, Relaxed);
        Ok(viewer)
    }

    async fn view(mut self, mut stop: watch::Receiver<()>) {
        let probing = probe(self.connection.clone(), self.used.subscribe());
        tokio::select! {
            Err(error) = self.follow() => eprintln!("a viewer has failed: {error:#}"),
            () = probing => eprintln!("a viewer has lost its connection"),
            _ = stop.changed() => {}
        }
        LIVE.fetch_sub(1, Relaxed);
        let _ = self.send(client_frame::Kind::Leave(Leave { how: leave::How::HangUp.into() })).await;
        while self.stream.reader.next::<ServerFrame>(wire::MESSAGE_LIMIT).await.is_ok() {}
    }

    async fn follow(&mut self) -> Result<()> {
        loop {
            tokio::select! {
                _ = self.keepalives.tick() => self.send(client_frame::Kind::Keepalive(Keepalive {})).await?,
                frame = self.stream.reader.next(wire::MESSAGE_LIMIT) => self.receive(frame?).await?,
            }
        }
    }

    async fn receive(&mut self, frame: ServerFrame) -> Result<()> {
        self.used.send_replace(());
        match frame.kind {
            Some(server_frame::Kind::Stdout(output)) => {
                self.inflow.receive(output.offset, output.data.len())?;
                BYTES.fetch_add(output.data.len() as u64, Relaxed);
            }
            Some(server_frame::Kind::Repaint(repaint)) => self.inflow.skip_to(repaint.offset),
            Some(server_frame::Kind::Exit(exit)) => bail!("its program ended with code {}", exit.code),
            Some(server_frame::Kind::Error(error)) => return Err(error.into()),
            _ => {}
        }
        self.inflow.show(0, Instant::now());
        match self.inflow.credit() {
            Some(credit) => self.send(client_frame::Kind::Credit(credit)).await,
            None => Ok(()),
        }
    }

    async fn send(&mut self, frame: client_frame::Kind) -> Result<()> {
        self.stream.send(ClientFrame::from(frame)).await
    }
}

async fn probe(connection: Connection, mut used: watch::Receiver<()>) {
    let mut gap = FASTEST_PROBE;
    loop {
        gap = if timeout(gap, used.changed()).await.is_ok() { FASTEST_PROBE } else { SLOWEST_PROBE.min(gap * 2) };
        sleep(FASTEST_PROBE).await;
        if connection.send_datagram(bytes::Bytes::new()).is_err() {
            return;
        }
        sleep(PROBE_WAIT + connection.rtt()).await;
    }
}
