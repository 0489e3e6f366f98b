//! The socket between the keeper and the mux, and all that they may say on it. Both are the same binary, so it needs
//! no version. Neither end ever blocks on it.

use std::collections::VecDeque;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use berth_proto::tls::Credential;
use berth_proto::token::Pin;
use berth_proto::wire::{Error, ExitCode, FromAgent, Grant, MESSAGE_LIMIT, Register, SandboxKey, Size, ToAgent};
use mio::Interest;
use rustix::io::Errno;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::sys::fd::Fd;

const MOST_FDS: usize = 4;
/// Stands for a sandbox whose socket is that of the keeper's porters, who name the real one themselves.
pub(crate) const PORTERS: SandboxKey = SandboxKey { session: 0, run: 0 };

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct TerminalKey {
    pub(crate) sandbox: SandboxKey,
    /// From 1, within the sandbox.
    pub(crate) number: u64,
}

/// Everything that the keeper will do for the mux.
#[derive(Serialize, Deserialize)]
pub(crate) enum ToKeeper {
    /// Whatever starts or prolongs something is signed.
    Controller(ToAgent),
    Spawn {
        grant: Grant,
        viewer: u64,
        size: Size,
    },
    Signal {
        terminal: TerminalKey,
        name: String,
    },
    CloseInput(TerminalKey),
    /// Hangs up, if the program still runs.
    Close(TerminalKey),
    /// The first, or a renewed one.
    Certified {
        certificate: Vec<u8>,
    },
    /// The controller will not have this node.
    Refused(String),
    /// The same, and the node's sessions have ended.
    Removed(String),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum ToMux {
    /// Follows all the sandboxes and terminals that there already are.
    Dial(Box<Dial>),
    Controller(FromAgent),
    /// With the socket for commands inside it and, if it has a private network, the TUN device.
    Sandbox {
        key: SandboxKey,
        owner: u32,
        deadline_ms: u64,
        private_network: bool,
    },
    Deadline {
        key: SandboxKey,
        deadline_ms: u64,
    },
    SandboxGone(SandboxKey),
    /// With the ring, and the PTY's master or the pipes of stdout, stderr and, if `input`, stdin.
    Terminal {
        key: TerminalKey,
        input: bool,
    },
    SpawnFailed {
        viewer: u64,
        error: Error,
    },
    Exited(TerminalKey, ExitCode),
    Notice(SandboxKey, String),
    Quit,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Dial {
    pub(crate) controller: String,
    pub(crate) pin: Pin,
    pub(crate) credential: Credential,
    /// Set while the node has no certificate.
    pub(crate) join_token: Option<String>,
    pub(crate) register: Register,
}

pub(crate) struct Link {
    socket: OwnedFd,
    incoming: VecDeque<u8>,
    arrived: VecDeque<OwnedFd>,
    outgoing: VecDeque<(Vec<u8>, Vec<Fd>)>,
    awaits_room: bool,
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Link {
    pub(crate) fn new(socket: OwnedFd) -> Self {
        Self {
            socket,
            incoming: VecDeque::new(),
            arrived: VecDeque::new(),
            outgoing: VecDeque::new(),
            awaits_room: false,
        }
    }

    pub(crate) fn send(&mut self, message: &impl Serialize, fds: Vec<Fd>) {
        let mut frame = postcard::to_extend(message, vec![0; 4]).expect("link messages are plain data");
        let length = u32::try_from(frame.len() - 4).unwrap_or(u32::MAX);
        frame[..4].copy_from_slice(&length.to_le_bytes());
        self.outgoing.push_back((frame, fds));
        self.flush();
    }

    /// Sends what the socket takes. A dead peer shows in `receive`.
    pub(crate) fn flush(&mut self) {
        while let Some((frame, fds)) = self.outgoing.front_mut() {
            let Ok(sent) = send_with_fds(&self.socket, frame, fds) else { return };
            fds.clear();
            frame.drain(..sent);
            if frame.is_empty() {
                self.outgoing.pop_front();
            }
        }
    }

    /// What to watch the socket for, if that has changed. Watched for room, it wakes its loop after every message.
    pub(crate) fn new_interest(&mut self) -> Option<Interest> {
        let awaits_room = !self.outgoing.is_empty();
        let interest = if awaits_room { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE };
        (std::mem::replace(&mut self.awaits_room, awaits_room) != awaits_room).then_some(interest)
    }

    /// Messages that wait for the peer to read.
    pub(crate) fn backlog(&self) -> usize {
        self.outgoing.len()
    }

    pub(crate) fn receive<M: DeserializeOwned>(&mut self) -> io::Result<Option<M>> {
        loop {
            let buffered = self.incoming.make_contiguous();
            if let Some((length, rest)) = buffered.split_first_chunk() {
                let length = u32::from_le_bytes(*length) as usize;
                if length > MESSAGE_LIMIT {
                    return Err(io::ErrorKind::InvalidData.into());
                }
                if let Some(body) = rest.get(..length) {
                    let message = postcard::from_bytes(body).map_err(io::Error::other)?;
                    self.incoming.drain(..4 + length);
                    return Ok(Some(message));
                }
            }
            let mut bytes = [0; 8192];
            match receive_with_fds(&self.socket, &mut bytes, &mut self.arrived) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(length) => self.incoming.extend(&bytes[..length]),
                Err(Errno::AGAIN) => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// The next descriptor of the message that was just received.
    pub(crate) fn take_fd(&mut self) -> io::Result<OwnedFd> {
        self.arrived.pop_front().ok_or_else(|| io::Error::other("a message came without its descriptor"))
    }

    /// The keeper takes no descriptor from the mux.
    pub(crate) fn drop_fds(&mut self) {
        self.arrived.clear();
    }
}

pub(crate) fn send_with_fds(socket: impl AsFd, bytes: &[u8], fds: &[impl AsFd]) -> rustix::io::Result<usize> {
    let fds: Vec<_> = fds.iter().map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_FDS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() && !control.push(SendAncillaryMessage::ScmRights(&fds)) {
        return Err(Errno::TOOMANYREFS);
    }
    rustix::net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::DONTWAIT | SendFlags::NOSIGNAL)
}

pub(crate) fn receive_with_fds(
    socket: impl AsFd,
    bytes: &mut [u8],
    fds: &mut VecDeque<OwnedFd>,
) -> rustix::io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_FDS))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
    let received = rustix::net::recvmsg(socket, &mut [IoSliceMut::new(bytes)], &mut control, flags)?;
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(arrived) = message {
            fds.extend(arrived);
        }
    }
    if received.flags.contains(rustix::net::ReturnFlags::CTRUNC) { Err(Errno::MFILE) } else { Ok(received.bytes) }
}
