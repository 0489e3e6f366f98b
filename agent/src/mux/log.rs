//! Sends terminals' output to the controller's log: from the rings, at leisure, and behind all other traffic.

use std::collections::VecDeque;

use berth_proto::wire::{AgentStream, Keepalive, LogChunk, SandboxKey, agent_stream};
use prost::Message;

use super::Mux;
use super::stream::Stream;
use super::uplink::Route;

/// What may wait for a controller that is away or slow. Beyond it, the oldest is dropped.
const MOST_WAITING: usize = 16 << 20;
/// Once this much has been gathered at one heartbeat, the other terminals wait for the next.
const GATHERED: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Log {
    stream: Option<Stream>,
    waiting: VecDeque<LogChunk>,
    bytes: usize,
    /// The terminal that is asked first at the next heartbeat.
    turn: usize,
}

impl Log {
    pub(super) fn add(&mut self, chunk: Option<LogChunk>) {
        let Some(chunk) = chunk else { return };
        while self.bytes > MOST_WAITING && self.pop().is_some() {}
        self.bytes += chunk.encoded_len();
        self.waiting.push_back(chunk);
    }

    fn pop(&mut self) -> Option<LogChunk> {
        self.waiting.pop_front().inspect(|chunk| self.bytes -= chunk.encoded_len())
    }

    pub(super) fn lose_stream(&mut self) {
        self.stream = None;
    }
}

impl Mux {
    pub(super) fn gather_log(&mut self) {
        for _ in 0..self.terminals.capacity() {
            if self.log.bytes >= GATHERED {
                break;
            }
            self.log.turn = (self.log.turn + 1) % self.terminals.capacity();
            if let Some(terminal) = self.terminals.get_mut(self.log.turn)
                && !terminal.outruns_log()
            {
                self.log.add(terminal.log_chunk(false));
            }
        }
        self.send_log();
    }

    /// Answers the question `id` after all that the sandbox has written so far.
    pub(super) fn flush_log(&mut self, sandbox: SandboxKey, id: u64, with_screens: bool) {
        let chunks: Vec<_> = self.terminals_of(sandbox).map(|(_, terminal)| terminal.log_chunk(with_screens)).collect();
        chunks.into_iter().for_each(|chunk| self.log.add(chunk));
        self.log.add(Some(LogChunk { flushed: id, ..LogChunk::default() }));
        self.send_log();
    }

    pub(super) fn send_log(&mut self) {
        let uplink = &mut self.shared.uplink;
        let stream = self.log.stream.take().or_else(|| {
            (self.control.is_registered() && !self.log.waiting.is_empty()).then_some(())?;
            let mut stream = uplink.open(Route::Log)?;
            let _ = uplink.connection()?.send_stream(stream.id).set_priority(-1);
            stream.send(uplink, &AgentStream::from(agent_stream::Kind::Log(Keepalive {})));
            Some(stream)
        });
        let Some(mut stream) = stream else { return };
        while stream.flush(uplink)
            && let Some(chunk) = self.log.pop()
        {
            stream.send(uplink, &chunk);
        }
        stream.shrink();
        self.log.stream = Some(stream);
    }
}
