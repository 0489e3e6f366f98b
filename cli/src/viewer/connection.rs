//! Joins a TCP connection to the task that continues it inside a sandbox.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use berth_proto::ids::SessionId;
use berth_proto::wire::leave::How;
use berth_proto::wire::program::Builtin;
use berth_proto::wire::{CHUNK, Channel, ExitCode, Open, Program};
use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::remote::{Event, Remote};
use super::tasks::PATIENCE;
use crate::client::Client;

/// What a daemon runs that knows no built-in programs. It would else start a shell, and feed it the connection.
const TOO_OLD: &str = "echo '[berth] the controller or the node is too old for that: have it upgraded' >&2; exit 255";

pub(crate) fn open_builtin(id: SessionId, node: String, builtin: Builtin) -> Open {
    let argv = ["/bin/sh", "-c", TOO_OLD].map(Into::into).into();
    let program = Program { builtin: Some(builtin), argv, pipes: true, ..Program::default() };
    Open { session: id.0, node, program: Some(program), ..Open::default() }
}

/// The stderr of a built-in task: how far its connection has come, or what went wrong. No credit is given for it, which
/// bounds it.
#[derive(Default)]
pub(super) struct Words(String);

impl Words {
    pub(super) fn add(&mut self, bytes: &[u8]) {
        self.0 += &String::from_utf8_lossy(bytes);
    }

    pub(super) fn is_connected(&self) -> bool {
        self.0.starts_with("open\n")
    }

    /// The server sends no more than `length` bytes.
    pub(super) fn ends_at(&self, length: u64) -> bool {
        let end = self.0.split_inclusive('\n').find_map(|line| line.strip_prefix("end ")?.strip_suffix('\n'));
        end.is_some_and(|end| end.parse() == Ok(length))
    }

    pub(super) fn explain(&self, exit: ExitCode) -> Result<()> {
        match (exit, self.0.lines().rev().find_map(|line| line.strip_prefix("[berth] "))) {
            (ExitCode { code: 0, .. }, _) => Ok(()),
            (_, Some(said)) => bail!("{said}"),
            (ExitCode { code, reason }, None) if reason.is_empty() => {
                bail!("a connection's process on the node ended with code {code}: connect again")
            }
            (ExitCode { reason, .. }, None) => bail!(reason),
        }
    }
}

/// The task, and what has come from it.
struct FarEnd {
    remote: Remote,
    unwritten: BytesMut,
    written: u64,
    words: Words,
    exit: Option<ExitCode>,
}

impl FarEnd {
    fn new(client: &Arc<Client>, open: Open) -> Self {
        let remote = Remote::new(client, open, false, PATIENCE);
        Self { remote, unwritten: BytesMut::new(), written: 0, words: Words::default(), exit: None }
    }

    fn receive(&mut self, event: Event) {
        match event {
            Event::Output(Channel::Stdout, bytes) => self.unwritten.extend_from_slice(&bytes),
            Event::Output(Channel::Stderr, bytes) => self.words.add(&bytes),
            Event::Exit(exit) => self.exit = Some(exit),
            _ => {}
        }
    }

    /// The server sends no more, and all that it sent has been passed on.
    fn is_output_over(&self) -> bool {
        self.words.ends_at(self.written)
    }

    async fn finish(&mut self) -> Result<()> {
        self.remote.flush().await;
        self.words.explain(self.exit.take().unwrap_or_default())
    }

    /// Returns whether the task has ended; if not, the socket has broken.
    async fn pump(&mut self, socket: &mut TcpStream) -> Result<bool> {
        let ((mut reader, mut writer), mut chunk) = (socket.split(), vec![0; CHUNK]);
        let (mut is_reading, mut is_writing) = (true, true);
        while self.exit.is_none() || !self.unwritten.is_empty() {
            tokio::select! {
                read = reader.read(&mut chunk), if is_reading && self.remote.has_room() => match read {
                    Ok(0) => {
                        is_reading = false;
                        self.remote.end_input();
                    }
                    Ok(length) => self.remote.input(&chunk[..length]),
                    Err(_) => return Ok(false),
                },
                written = writer.write(&self.unwritten), if !self.unwritten.is_empty() => {
                    let Ok(length) = written else { return Ok(false) };
                    self.unwritten.advance(length);
                    self.written += length as u64;
                }
                event = self.remote.next(), if self.exit.is_none() => self.receive(event?),
            }
            self.remote.shown(Channel::Stdout, self.unwritten.len());
            if is_writing && self.is_output_over() {
                is_writing = false;
                let _ = writer.shutdown().await;
            }
        }
        Ok(true)
    }
}

/// Runs a task that needs no input, to learn whether it can be.
pub(crate) async fn check(client: &Arc<Client>, open: Open) -> Result<()> {
    let mut far = FarEnd::new(client, open);
    while far.exit.is_none() {
        let event = far.remote.next().await?;
        far.receive(event);
    }
    far.finish().await
}

/// Runs until both directions have ended, or `stop` has.
pub(crate) async fn carry(client: &Arc<Client>, open: Open, mut socket: TcpStream, stop: impl Future) -> Result<()> {
    socket.set_nodelay(true)?;
    let mut far = FarEnd::new(client, open);
    let has_ended = tokio::select! {
        has_ended = far.pump(&mut socket) => has_ended,
        _ = stop => Ok(false),
    };
    if !far.is_output_over() {
        // A reset, so that what was cut short does not pass for whole.
        let _ = rustix::net::sockopt::set_socket_linger(&socket, Some(Duration::ZERO));
    }
    drop(socket);
    if has_ended? {
        return far.finish().await;
    }
    far.remote.leave(How::HangUp).await;
    Ok(())
}
