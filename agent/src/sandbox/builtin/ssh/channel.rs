//! One channel of an SSH connection (RFC 4254): moves bytes between the client and a program or socket, within the
//! windows of both.

use anyhow::{Result, ensure};
use bytes::{Buf, BytesMut};
use rustix::event::PollFlags;
use rustix::io::Errno;

use super::login::{Login, Progress};
use super::message::{self, Message, length_of};
use super::transport::Transport;
use crate::sandbox::program::Ends;
use crate::sys::fd::Fd;

/// What the client may send ahead, in all and in one message. Both are as OpenSSH has them.
pub(super) const WINDOW: u32 = 2 << 20;
pub(super) const LARGEST_DATA: u32 = 32 << 10;
/// More than a PTY holds. After its program's end no more is read, lest a background child keep the client for ever.
const LAST_OUTPUT: u32 = 1 << 20;
const EXTENDED_STDERR: u32 = 1;

/// The client's end of a channel.
#[derive(Clone, Copy, Default)]
pub(super) struct Peer {
    pub(super) id: u32,
    pub(super) window: u32,
    pub(super) largest_data: u32,
}

#[derive(Default)]
pub(super) struct Channel {
    /// Its window is 0 until the client has confirmed a channel that the server opens.
    pub(super) peer: Peer,
    /// `None` for a socket.
    pub(super) login: Option<Login>,
    input: Option<Fd>,
    /// Stdout and stderr, each until it has ended.
    outputs: [Option<Fd>; 2],
    unwritten: BytesMut,
    /// Input that has been dealt with, and not yet added to the client's window.
    written: u32,
    read_after_exit: u32,
    has_received_end: bool,
    has_received_close: bool,
    has_sent_end: bool,
    has_sent_close: bool,
}

impl Channel {
    pub(super) fn for_login(peer: Peer) -> Self {
        Self { peer, login: Some(Login::new()), ..Self::default() }
    }

    pub(super) fn for_socket(peer: Peer, socket: Fd) -> Result<Self> {
        rustix::io::ioctl_fionbio(&socket, true)?;
        Ok(Self { peer, input: Some(socket.clone()), outputs: [Some(socket), None], ..Self::default() })
    }

    pub(super) fn join(&mut self, Ends { outputs, input }: Ends) {
        let mut outputs = outputs.into_iter();
        (self.input, self.outputs) = (input, [outputs.next(), outputs.next()]);
    }

    pub(super) fn message(&self, kind: u8) -> Message {
        Message::new(kind).number(self.peer.id)
    }

    fn progress(&self) -> Option<Progress> {
        self.login.as_ref().map(|login| login.progress)
    }

    pub(super) fn receive(&mut self, data: &[u8]) -> Result<()> {
        ensure!(self.unwritten.len() + data.len() <= WINDOW as usize, "the ssh client sends beyond its window");
        self.unwritten.extend_from_slice(data);
        Ok(())
    }

    pub(super) fn receive_end(&mut self) {
        self.has_received_end = true;
    }

    /// What the client has sent to a socket is still written.
    pub(super) fn receive_close(&mut self) {
        (self.has_received_end, self.has_received_close, self.outputs) = (true, true, [None, None]);
        if self.login.take().is_some() {
            self.input = None;
        }
    }

    /// Nobody reads stdout any more, which the program learns by SIGPIPE.
    pub(super) fn close_output(&mut self) {
        self.outputs[0] = None;
    }

    /// Nothing more may be sent on it.
    pub(super) fn is_closed(&self) -> bool {
        self.has_sent_close
    }

    pub(super) fn is_over(&self) -> bool {
        self.has_sent_close && self.has_received_close && self.input.is_none()
    }

    /// What `advance` waits for.
    pub(super) fn interests(&self) -> impl Iterator<Item = (&Fd, PollFlags)> {
        let outputs = self.outputs.iter().flatten().filter(|_| self.room() > 0).map(|fd| (fd, PollFlags::IN));
        outputs.chain(self.input.iter().filter(|_| !self.unwritten.is_empty()).map(|fd| (fd, PollFlags::OUT)))
    }

    fn room(&self) -> usize {
        self.peer.window.min(self.peer.largest_data).min(LARGEST_DATA) as usize
    }

    /// Does what can be done without waiting. `chunk` is room for `LARGEST_DATA`.
    pub(super) fn advance(&mut self, transport: &mut Transport, chunk: &mut [u8]) -> Result<()> {
        if self.progress() == Some(Progress::Unstarted) {
            return Ok(());
        }
        self.write_input();
        if self.written >= WINDOW / 8 && !self.has_sent_close && !self.has_received_end {
            let written = std::mem::take(&mut self.written);
            transport.send(self.message(message::CHANNEL_WINDOW_ADJUST).number(written))?;
        }
        for index in 0..self.outputs.len() {
            while self.read_output(index, transport, chunk)? && self.is_draining() {}
        }
        self.finish(transport)
    }

    /// Input that nothing takes any more is dropped.
    fn write_input(&mut self) {
        while !self.unwritten.is_empty() {
            let length = match self.input.as_ref().map(|input| rustix::io::write(input, &self.unwritten)) {
                Some(Ok(length)) => length,
                Some(Err(Errno::AGAIN)) => return,
                Some(Err(_)) | None => {
                    self.input = None;
                    self.unwritten.len()
                }
            };
            self.written = self.written.saturating_add(length_of(&self.unwritten[..length]));
            self.unwritten.advance(length);
        }
        // A pipe's end is its closing, and a terminal has none.
        if let Some(input) = self.input.take_if(|_| self.has_received_end) {
            let _ = rustix::net::shutdown(input, rustix::net::Shutdown::Write);
        }
    }

    /// A terminal whose program has ended is read only until it is empty. Pipes are read to their end, as sshd does.
    fn is_draining(&self) -> bool {
        self.login.as_ref().is_some_and(|login| login.is_on_terminal() && matches!(login.progress, Progress::Exited(_)))
    }

    /// Returns whether there was any.
    fn read_output(&mut self, index: usize, transport: &mut Transport, chunk: &mut [u8]) -> Result<bool> {
        let Some(output) = self.outputs[index].as_ref().filter(|_| self.room() > 0) else { return Ok(false) };
        let data = match rustix::io::read(output, &mut chunk[..self.room()]) {
            Ok(length @ 1..) if self.read_after_exit < LAST_OUTPUT => &chunk[..length],
            Err(Errno::AGAIN) if !self.is_draining() => return Ok(false),
            _ => {
                self.outputs[index] = None;
                return Ok(false);
            }
        };
        self.peer.window -= length_of(data);
        self.read_after_exit += if self.is_draining() { length_of(data) } else { 0 };
        let head = match index {
            0 => self.message(message::CHANNEL_DATA),
            _ => self.message(message::CHANNEL_EXTENDED_DATA).number(EXTENDED_STDERR),
        };
        transport.send(head.string(data)).map(|()| true)
    }

    /// Once all output has gone: its end, the exit code, and the close.
    fn finish(&mut self, transport: &mut Transport) -> Result<()> {
        if self.has_sent_close || self.outputs.iter().any(Option::is_some) {
            return Ok(());
        }
        if !std::mem::replace(&mut self.has_sent_end, true) && !self.has_received_close {
            transport.send(self.message(message::CHANNEL_EOF))?;
        }
        match self.progress() {
            Some(Progress::Exited(code)) => {
                let status = self.message(message::CHANNEL_REQUEST).string("exit-status").flag(false);
                transport.send(status.number(code.unsigned_abs()))?;
            }
            None if self.input.is_none() || self.has_received_close => {}
            _ => return Ok(()),
        }
        self.has_sent_close = true;
        transport.send(self.message(message::CHANNEL_CLOSE))
    }
}
