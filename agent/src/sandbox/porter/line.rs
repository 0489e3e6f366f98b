//! A porter's line to the controller: parcels over a blocking socket.

use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use berth_proto::frame;
use berth_proto::wire::parcel::Kind;
use berth_proto::wire::{self, AgentStream, Code, Error, Keepalive, Parcel, SandboxKey, agent_stream};
use prost::Message;

pub(super) struct Line(UnixStream);

pub(super) fn lost(_: impl std::error::Error) -> Error {
    Code::Unavailable.because("the controller cannot be reached")
}

/// For what trying again would not mend.
pub(super) fn failed(why: impl std::fmt::Display) -> Error {
    Code::Internal.because(format!("{:.600}", why.to_string()))
}

impl AsFd for Line {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Line {
    /// Returns with the controller's instruction.
    pub(super) fn open(mut socket: UnixStream, key: SandboxKey, errand: &Kind) -> Result<(Self, Kind), Error> {
        socket.write_all(&frame::encode(&AgentStream::from(agent_stream::Kind::Porter(key)))).map_err(lost)?;
        let line = Self(socket);
        line.send(errand.clone())?;
        line.receive().map(|instruction| (line, instruction))
    }

    /// A controller that takes no more may have said why.
    pub(super) fn send(&self, parcel: Kind) -> Result<(), Error> {
        let sent = (&self.0).write_all(&frame::encode(&Parcel::from(parcel)));
        sent.map_err(|error| self.receive().err().unwrap_or_else(|| lost(error)))
    }

    pub(super) fn send_all(&self, mut source: impl Read) -> Result<(), Error> {
        loop {
            let mut data = Vec::with_capacity(wire::CHUNK);
            if source.by_ref().take(wire::CHUNK as u64).read_to_end(&mut data).map_err(failed)? == 0 {
                return Ok(());
            }
            self.send(Kind::Data(data.into()))?;
        }
    }

    /// Returns once the controller has stored all that was sent.
    pub(super) fn finish(&self) -> Result<(), Error> {
        self.send(Kind::Done(Keepalive {}))?;
        self.receive().map(drop)
    }

    pub(super) fn receive(&self) -> Result<Kind, Error> {
        let mut length = [0; 4];
        (&self.0).read_exact(&mut length).map_err(lost)?;
        let mut body = vec![0; (u32::from_be_bytes(length) as usize).min(wire::REQUEST_LIMIT)];
        (&self.0).read_exact(&mut body).map_err(lost)?;
        match Parcel::decode(body.as_slice()).map_err(failed)?.kind {
            Some(Kind::Error(error)) => Err(error),
            kind => kind.ok_or_else(|| failed("the node's agent is too old for that: upgrade it")),
        }
    }
}
