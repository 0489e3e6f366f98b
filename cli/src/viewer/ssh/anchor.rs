//! The task that stands for the whole connection: it keeps the session going, and listens for the callers of ssh's agent.

use std::io::IsTerminal;
use std::sync::Arc;

use anyhow::Result;
use berth_proto::ids::SessionId;
use berth_proto::wire::leave::How;
use berth_proto::wire::program::Builtin;
use berth_proto::wire::{Channel, Keepalive};
use russh::server::Handle;
use tokio::sync::{mpsc, oneshot};

use super::channel::Carrier;
use super::tell;
use crate::client::Client;
use crate::viewer::connection::{Words, open_builtin};
use crate::viewer::remote::{Event, Remote};
use crate::viewer::tasks::PATIENCE;

/// Asks for the agent's socket, and is answered with its path.
pub(super) type Wish = oneshot::Sender<String>;

pub(super) struct Anchor {
    remote: Remote,
    /// Its stdout, from the end of the last whole line.
    unread: Vec<u8>,
    words: Words,
    wish: Option<Wish>,
}

impl Anchor {
    /// Also returns the node's name.
    pub(super) async fn open(client: &Arc<Client>, id: SessionId, node: String) -> Result<(Self, String)> {
        let mut remote = Remote::new(client, open_builtin(id, node, Builtin::Ssh(Keepalive {})), false, PATIENCE);
        loop {
            if let Event::Opened(opened) = remote.next().await? {
                return Ok((Self { remote, unread: Vec::new(), words: Words::default(), wish: None }, opened.node));
            }
        }
    }

    /// Runs until the task has ended.
    pub(super) async fn hold(
        &mut self,
        carrier: &Carrier,
        handle: &Handle,
        mut wishes: mpsc::UnboundedReceiver<Wish>,
    ) -> Result<()> {
        loop {
            let event = tokio::select! {
                Some(wish) = wishes.recv() => {
                    self.wish = Some(wish);
                    self.remote.input(b"\n");
                    continue;
                }
                event = self.remote.next() => event?,
            };
            match event {
                Event::Output(Channel::Stdout, bytes) => self.read(&bytes, carrier, handle),
                Event::Output(Channel::Stderr, bytes) => self.words.add(&bytes),
                Event::Exit(exit) => {
                    self.remote.flush().await;
                    return self.words.explain(exit);
                }
                _ if !std::io::stderr().is_terminal() => {}
                Event::Notice(text) => tell(&text),
                Event::Reconnecting => tell("Link lost, reconnecting..."),
                _ => {}
            }
        }
    }

    fn read(&mut self, bytes: &[u8], carrier: &Carrier, handle: &Handle) {
        self.unread.extend_from_slice(bytes);
        while let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
            let line: Vec<u8> = self.unread.drain(..=end).collect();
            match String::from_utf8_lossy(&line[..end]).split_once(' ') {
                Some(("listening", path)) => _ = self.wish.take().map(|wish| wish.send(path.into())),
                Some(("caller", path)) => carrier.fetch_caller(handle.clone(), path.into()),
                Some(("failed", why)) => {
                    self.wish = None;
                    tell(&format!("cannot make the socket for ssh -A: {why}"));
                }
                _ => {}
            }
        }
        self.remote.shown(Channel::Stdout, 0);
    }

    pub(super) async fn leave(&mut self) {
        self.remote.leave(How::HangUp).await;
    }
}
