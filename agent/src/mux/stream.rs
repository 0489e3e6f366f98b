//! Frames on one QUIC stream. An idle stream holds no buffer.

use berth_proto::frame::{self, Deframer};
use berth_proto::wire::{Error, ServerFrame, server_frame};
use bytes::Bytes;
use prost::Message;
use quinn_proto::StreamId;

use super::uplink::{Gone, Route, Uplink};

pub(super) enum Broken {
    Gone,
    /// The peer is to be told why.
    Refused(Error),
}

impl From<Gone> for Broken {
    fn from(_: Gone) -> Self {
        Self::Gone
    }
}

impl From<Error> for Broken {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

pub(super) struct Stream {
    pub(super) id: StreamId,
    deframer: Deframer,
    /// The rest of the last chunk.
    unread: Bytes,
    /// What QUIC's flow control has not yet taken.
    backlog: Vec<u8>,
}

impl Stream {
    pub(super) fn new(id: StreamId) -> Self {
        Self { id, deframer: Deframer::default(), unread: Bytes::new(), backlog: Vec::new() }
    }

    pub(super) fn receive<M: Message + Default>(
        &mut self,
        uplink: &mut Uplink,
        limit: usize,
    ) -> Result<Option<M>, Broken> {
        loop {
            if let Some(message) = self.deframer.next(&mut self.unread, limit)? {
                return Ok(Some(message));
            }
            // Even an empty chunk would keep the uplink's pool from being reused.
            self.unread = Bytes::new();
            match uplink.read(self.id)? {
                Some(chunk) => self.unread = chunk,
                None => return Ok(None),
            }
        }
    }

    /// A stream that has gone swallows the bytes; `receive` tells of it.
    pub(super) fn send_bytes(&mut self, uplink: &mut Uplink, bytes: &[u8]) {
        let taken = if self.backlog.is_empty() { uplink.write(self.id, bytes).unwrap_or(bytes.len()) } else { 0 };
        self.backlog.extend_from_slice(&bytes[taken..]);
    }

    pub(super) fn send(&mut self, uplink: &mut Uplink, message: &impl Message) {
        self.send_bytes(uplink, &frame::encode(message));
    }

    pub(super) fn tell(&mut self, uplink: &mut Uplink, frame: server_frame::Kind) {
        self.send(uplink, &ServerFrame::from(frame));
    }

    /// Returns whether the backlog is empty now.
    pub(super) fn flush(&mut self, uplink: &mut Uplink) -> bool {
        if !self.backlog.is_empty() {
            let taken = uplink.write(self.id, &self.backlog).unwrap_or(self.backlog.len());
            self.backlog.drain(..taken);
        }
        self.backlog.is_empty()
    }

    pub(super) fn shrink(&mut self) {
        self.deframer.shrink();
        self.backlog.shrink_to_fit();
    }

    pub(super) fn close(mut self, uplink: &mut Uplink) {
        if self.flush(uplink) { uplink.finish(self.id) } else { uplink.set_route(self.id, Route::Closing(self)) }
    }

    pub(super) fn fail(mut self, uplink: &mut Uplink, why: impl Into<Broken>) {
        if let Broken::Refused(error) = why.into() {
            self.tell(uplink, server_frame::Kind::Error(error));
        }
        self.close(uplink);
    }
}

pub(super) fn continue_closing(id: StreamId, uplink: &mut Uplink) {
    if let Some(Route::Closing(stream)) = uplink.take_route(id) {
        stream.close(uplink);
    }
}
