//! A viewer that keeps to the protocol until a test takes its stream.

use berth_proto::ids::random_id;
use berth_proto::wire::{ClientFrame, Credit, Open, Opened, Program, Resume, StdinData, client_frame, server_frame};

use super::{Client, Stream};

const WINDOW: u32 = 64 << 10;

pub(crate) fn terminal(session: u64, script: &str) -> Open {
    let argv = ["/bin/sh", "-c", script].map(|word| word.as_bytes().to_vec()).into();
    let program = Some(Program { argv, ..Program::default() });
    Open { session, viewer: random_id(), program, window: WINDOW, ..Open::default() }
}

pub(crate) fn task(session: u64, script: &str) -> Open {
    let mut open = terminal(session, script);
    open.program.iter_mut().for_each(|program| program.pipes = true);
    open
}

pub(crate) struct Viewer {
    pub(crate) stream: Stream,
    pub(crate) opened: Opened,
    open: Open,
    typed: u64,
    shown: u64,
    /// Output that has come and has not been asked for.
    unread: Vec<u8>,
}

impl Viewer {
    pub(crate) async fn open(client: &Client, open: Open) -> Self {
        let mut stream = client.open(&open).await;
        let opened = match stream.next().await {
            server_frame::Kind::Opened(opened) => opened,
            other => panic!("the Open was answered with {other:?}"),
        };
        let shown = opened.repaint.as_ref().map_or(open.resume.unwrap_or_default().stdout, |repaint| repaint.offset);
        Self { stream, typed: opened.stdin_offset, shown, opened, open, unread: Vec::new() }
    }

    /// A raw terminal that gives back each byte once.
    pub(crate) async fn echoing(client: &Client, session: u64) -> Self {
        let mut viewer = Self::open(client, terminal(session, "stty raw -echo; echo ready; exec cat")).await;
        viewer.read_until("ready\n").await;
        viewer
    }

    /// The `Open` that goes on from here.
    pub(crate) fn resumption(&self) -> Open {
        let resume = Some(Resume { run: self.opened.run, stdout: self.shown, stderr: 0 });
        Open { terminal: self.opened.terminal, resume, ..self.open.clone() }
    }

    pub(crate) async fn send(&mut self, frame: client_frame::Kind) {
        self.stream.send(&ClientFrame::from(frame)).await;
    }

    pub(crate) async fn write(&mut self, data: &[u8]) {
        self.send(client_frame::Kind::Stdin(StdinData { offset: self.typed, data: data.to_vec().into() })).await;
        self.typed += data.len() as u64;
    }

    async fn receive(&mut self) {
        match self.stream.next().await {
            server_frame::Kind::Stdout(output) => {
                assert_eq!(output.offset, self.shown, "output came out of order");
                self.shown += output.data.len() as u64;
                self.unread.extend_from_slice(&output.data);
            }
            server_frame::Kind::StdinAck(ack) => assert!(ack.offset <= self.typed),
            other => panic!("{other:?} came after {:?}", String::from_utf8_lossy(&self.unread)),
        }
    }

    pub(crate) async fn grant(&mut self, window: u32) {
        self.send(client_frame::Kind::Credit(Credit { shown: self.shown, window, ..Credit::default() })).await;
    }

    /// Gives no credit.
    pub(crate) async fn read(&mut self, length: usize) -> Vec<u8> {
        while self.unread.len() < length {
            self.receive().await;
        }
        self.unread.drain(..length).collect()
    }

    /// Returns what came before `mark`.
    pub(crate) async fn read_until(&mut self, mark: &str) -> String {
        loop {
            if let Some(at) = self.unread.windows(mark.len()).position(|window| window == mark.as_bytes()) {
                return String::from_utf8_lossy(&self.read(at + mark.len()).await[..at]).into_owned();
            }
            self.receive().await;
        }
    }

    pub(crate) async fn expect_echo(&mut self, data: &[u8]) {
        self.grant(WINDOW).await;
        self.write(data).await;
        assert!(self.read(data.len()).await == data && self.unread.is_empty(), "the echo differs");
    }
}
