//! Moves the bytes of one SSH channel between ssh and a terminal or task.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, bail};
use berth_proto::ids::SessionId;
use berth_proto::wire::leave::How;
use berth_proto::wire::program::Builtin;
use berth_proto::wire::{Channel, ExitCode, Open};
use bytes::Bytes;
use futures_util::future::{BoxFuture, OptionFuture};
use russh::server::{ChannelOpenHandle, Handle, Msg};
use russh::{ChannelOpenFailure, ChannelWriteHalf};
use rustix::process::Signal;
use tokio::sync::watch;
use tokio::time::timeout;

use super::table::{Inbox, Order, Table};
use super::tell;
use crate::FAILURE;
use crate::client::Client;
use crate::viewer::connection::{Words, open_builtin};
use crate::viewer::remote::{Event, Remote};
use crate::viewer::signals::exit_code_for;
use crate::viewer::tasks::PATIENCE;

const EXTENDED_STDERR: u32 = 1;
const CONNECT_FAILED: u32 = 2;
/// How long a task has, once ssh has closed its channel, to be reached and to pass on its last input.
const LINGER: Duration = Duration::from_secs(1);

pub(super) type Writer = ChannelWriteHalf<Msg>;

/// Starts the tasks of one connection's channels.
#[derive(Clone)]
pub(super) struct Carrier {
    client: Arc<Client>,
    id: SessionId,
    node: String,
    pub(super) table: Table,
    /// Each channel subscribes until it has said goodbye to its node.
    running: watch::Sender<()>,
}

impl Carrier {
    pub(super) fn new(client: &Arc<Client>, id: SessionId, node: String) -> Self {
        let table = Table::default();
        table.watch_for_closed_output();
        Self { client: client.clone(), id, node, table, running: watch::Sender::new(()) }
    }

    pub(super) fn open(&self, builtin: Builtin) -> Open {
        open_builtin(self.id, self.node.clone(), builtin)
    }

    pub(super) async fn all_ended(&self) {
        self.running.closed().await;
    }

    fn pump(&self, open: Open, writer: Writer, inbox: Inbox, words: Option<Words>) -> Pump {
        Pump {
            remote: Remote::new(&self.client, open, false, PATIENCE),
            writer: writer.into(),
            inbox,
            words,
            unsent: VecDeque::new(),
            backlogs: [0; 2],
            sent: 0,
            is_output_read: true,
            early_signals: Vec::new(),
            exit: None,
            _running: self.running.subscribe(),
        }
    }

    pub(super) fn log_in(&self, open: Open, writer: Writer, inbox: Inbox) {
        tokio::spawn(self.pump(open, writer, inbox, None).run_login());
    }

    /// With a `reply`, the channel is confirmed once the connection has been made.
    pub(super) fn connect(&self, to: Builtin, channel: russh::Channel<Msg>, reply: Option<ChannelOpenHandle>) {
        let inbox = self.table.add(channel.id(), false);
        tokio::spawn(self.pump(self.open(to), channel.split().1, inbox, Some(Words::default())).run_socket(reply));
    }

    /// Joins ssh's agent to the caller that waits at `path`.
    pub(super) fn fetch_caller(&self, handle: Handle, path: String) {
        let (carrier, to) = (self.clone(), Builtin::Socket(path));
        tokio::spawn(async move {
            if let Ok(channel) = handle.channel_open_agent().await {
                return carrier.connect(to, channel, None);
            }
            // The caller is fetched all the same, to be told that nobody answers.
            let mut remote = Remote::new(&carrier.client, carrier.open(to), false, PATIENCE);
            remote.end_input();
            while !matches!(remote.next().await, Ok(Event::Exit(_)) | Err(_)) {}
            remote.flush().await;
        });
    }
}

struct Pump {
    remote: Remote,
    writer: Arc<Writer>,
    inbox: Inbox,
    /// The stderr of a socket's task. That of a login goes to ssh.
    words: Option<Words>,
    unsent: VecDeque<(Channel, Bytes)>,
    backlogs: [usize; 2],
    sent: u64,
    is_output_read: bool,
    /// Those that came while the link was not up.
    early_signals: Vec<String>,
    exit: Option<ExitCode>,
    _running: watch::Receiver<()>,
}

impl Pump {
    async fn run_login(mut self) {
        let code = match self.run().await {
            Ok(None) => return self.abandon().await,
            // Why a session has ended is told once, by the anchor.
            Ok(Some(exit)) => exit.code.try_into().unwrap_or(FAILURE),
            Err(why) => {
                tell(&format!("{why:#}"));
                FAILURE
            }
        };
        let _ = self.writer.eof().await;
        let _ = self.writer.exit_status(code.into()).await;
        let _ = self.writer.close().await;
        self.leave().await;
    }

    async fn run_socket(mut self, reply: Option<ChannelOpenHandle>) {
        match (self.await_connection().await, reply) {
            (Err(why), Some(reply)) => {
                reply.reject(ChannelOpenFailure::Other { code: CONNECT_FAILED, reason: format!("{why:#}") }).await;
            }
            (Err(_), None) => _ = self.writer.close().await,
            (Ok(()), reply) => {
                OptionFuture::from(reply.map(ChannelOpenHandle::accept)).await;
                match self.run().await {
                    Ok(None) => self.deliver_rest().await,
                    _ => _ = self.writer.close().await,
                }
            }
        }
        self.leave().await;
    }

    async fn await_connection(&mut self) -> Result<()> {
        while let Some(words) = self.words.as_ref().filter(|words| !words.is_connected()) {
            if let Some(exit) = self.exit.take() {
                words.explain(exit)?;
                bail!("the connection was not made");
            }
            tokio::select! {
                event = self.remote.next() => self.receive(event?),
                order = self.inbox.orders.recv() => match order {
                    Some(order) => self.obey(order),
                    None => bail!("ssh has gone"),
                },
            }
        }
        Ok(())
    }

    /// Returns the program's exit once all its output has been sent, or nothing if ssh closes the channel first.
    async fn run(&mut self) -> Result<Option<ExitCode>> {
        let (mut sending, mut has_sent_end) = (None, false);
        loop {
            if !has_sent_end && self.words.as_ref().is_some_and(|words| words.ends_at(self.sent)) {
                has_sent_end = true;
                self.writer.eof().await?;
            }
            sending = sending.or_else(|| self.send_next());
            if sending.is_none() && self.exit.is_some() {
                return Ok(self.exit.take());
            }
            tokio::select! {
                order = self.inbox.orders.recv() => match order {
                    Some(order) => self.obey(order),
                    None => return Ok(None),
                },
                Some((channel, length)) = OptionFuture::from(sending.as_mut()) => {
                    sending = None;
                    self.backlogs[channel as usize] -= length;
                    self.sent += length as u64;
                    self.remote.shown(channel, self.backlogs[channel as usize]);
                }
                event = self.remote.next(), if self.exit.is_none() => self.receive(event?),
            }
            self.inbox.held.store(self.remote.held(), Ordering::Relaxed);
        }
    }

    /// The future waits for ssh's window.
    fn send_next(&mut self) -> Option<BoxFuture<'static, (Channel, usize)>> {
        let ((channel, bytes), writer) = (self.unsent.pop_front()?, self.writer.clone());
        Some(Box::pin(async move {
            let length = bytes.len();
            // It fails only with the whole connection.
            let _ = match channel {
                Channel::Stdout => writer.data_bytes(bytes).await,
                Channel::Stderr => writer.extended_data_bytes(EXTENDED_STDERR, bytes).await,
            };
            (channel, length)
        }))
    }

    fn obey(&mut self, order: Order) {
        match order {
            // Input that nothing takes any more is dropped.
            Order::Input(_) if self.exit.is_some() => {}
            Order::Input(bytes) => self.remote.input(&bytes),
            Order::EndInput => self.remote.end_input(),
            Order::Resize(size) => self.remote.resize(size),
            Order::Signal(name) if self.remote.is_up() => self.remote.signal(&name),
            Order::Signal(name) => self.early_signals.push(name),
            Order::EndOutput => self.is_output_read = false,
        }
    }

    fn receive(&mut self, event: Event) {
        match (event, &mut self.words) {
            (Event::Output(Channel::Stderr, bytes), Some(words)) => words.add(&bytes),
            // Leaving closes the pipe, so the program does get that signal.
            (Event::Output(Channel::Stdout, _), _) if !self.is_output_read => {
                self.exit = Some(ExitCode { code: exit_code_for(Signal::PIPE).into(), reason: String::new() });
            }
            (Event::Output(channel, bytes), _) => {
                self.backlogs[channel as usize] += bytes.len();
                self.unsent.push_back((channel, bytes));
                self.remote.shown(channel, self.backlogs[channel as usize]);
            }
            (Event::Opened(_), _) => self.early_signals.drain(..).for_each(|name| self.remote.signal(&name)),
            (Event::Exit(exit), _) => self.exit = Some(exit),
            _ => {}
        }
    }

    /// What ssh has sent to a socket is still written.
    async fn deliver_rest(&mut self) {
        self.remote.end_input();
        let mut goes_on = self.exit.is_none();
        while goes_on && self.remote.held() > 0 {
            goes_on = self.discard_next().await;
        }
        let _ = timeout(LINGER, async { while goes_on && self.discard_next().await {} }).await;
    }

    /// Returns whether the task goes on.
    async fn discard_next(&mut self) -> bool {
        let event = self.remote.next().await;
        self.remote.shown(Channel::Stdout, 0);
        !matches!(event, Ok(Event::Exit(_)) | Err(_))
    }

    /// A program that is still being started would else not hear of it until the node gives its viewer up.
    async fn abandon(&mut self) {
        let _ = timeout(LINGER, async { while !self.remote.is_up() && self.discard_next().await {} }).await;
        self.leave().await;
    }

    async fn leave(&mut self) {
        self.remote.leave(How::HangUp).await;
    }
}
