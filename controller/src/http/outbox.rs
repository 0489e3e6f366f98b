//! What waits to be sent on a plain WebSocket, and how much of it the client has yet to show.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use axum::extract::ws::{Message, WebSocket};
use futures_util::SinkExt;
use futures_util::stream::SplitSink;
use serde_json::json;

pub(super) struct Outbox {
    pub(super) sink: SplitSink<WebSocket, Message>,
    queue: VecDeque<Message>,
    is_flushed: bool,
    /// Binary bytes: queued, handed to the socket, and acknowledged, if the client does that.
    queued: u64,
    sent: u64,
    acknowledged: Option<u64>,
}

impl Outbox {
    pub(super) fn new(sink: SplitSink<WebSocket, Message>, acknowledges: bool) -> Self {
        let acknowledged = acknowledges.then_some(0);
        Self { sink, queue: VecDeque::new(), is_flushed: true, queued: 0, sent: 0, acknowledged }
    }

    /// Only a client that has asked for more than the bare protocol is told more.
    pub(super) fn is_acknowledged(&self) -> bool {
        self.acknowledged.is_some()
    }

    pub(super) fn has_output(&self) -> bool {
        !self.queue.is_empty() || !self.is_flushed
    }

    pub(super) fn ping(&mut self) {
        if self.queue.is_empty() {
            self.push(Message::Ping(Default::default()));
        }
    }

    pub(super) fn take_sent_for_shown(&mut self) {
        self.acknowledge(self.sent);
    }

    pub(super) fn push(&mut self, message: Message) {
        if let Message::Binary(bytes) = &message {
            self.queued += bytes.len() as u64;
        }
        self.queue.push_back(message);
    }

    pub(super) fn say(&mut self, message: &serde_json::Value) {
        self.push(Message::Text(message.to_string().into()));
    }

    pub(super) fn acknowledge(&mut self, bytes: u64) {
        self.acknowledged = self.acknowledged.map(|before| bytes.clamp(before, self.queued));
    }

    /// Shows that the link works to a browser, whose scripts see no pings.
    pub(super) fn reassure(&mut self) {
        if self.is_acknowledged() && self.queue.is_empty() {
            self.say(&json!({"type": "keepalive"}));
        }
    }

    pub(super) fn backlog(&self) -> usize {
        usize::try_from(self.queued - self.acknowledged.unwrap_or(self.sent)).unwrap_or(usize::MAX)
    }

    /// Ready once all has been sent.
    pub(super) fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<Result<(), axum::Error>> {
        while !self.queue.is_empty() {
            ready!(self.sink.poll_ready_unpin(context))?;
            let Some(message) = self.queue.pop_front() else { break };
            self.sink.start_send_unpin(message)?;
            self.is_flushed = false;
        }
        ready!(self.sink.poll_flush_unpin(context))?;
        (self.is_flushed, self.sent) = (true, self.queued);
        Poll::Ready(Ok(()))
    }
}
