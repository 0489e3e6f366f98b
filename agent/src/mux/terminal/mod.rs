//! A terminal or task in the mux, from its adoption to its close.

mod input;
mod output;
mod reports;
mod seats;

use std::cell::Cell;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Instant;

use berth_proto::wire::{Channel, Code, ExitCode, Notice, TerminalInfo, server_frame};
use mio::Interest;

use super::viewer::Viewer;
use super::{Shared, Source};
use crate::link::{TerminalKey, ToKeeper};
use crate::ring::{Flag, Ring};

struct Output {
    fd: OwnedFd,
    is_readable: bool,
    /// Once the program has ended, the offset at which reading stops.
    end: Option<u64>,
}

pub(super) struct Terminal {
    pub(super) key: TerminalKey,
    index: usize,
    ring: Ring,
    outputs: Box<[Output]>,
    /// A task's stdin. A terminal's input goes to its master.
    stdin: Option<OwnedFd>,
    viewers: Vec<Viewer>,
    exit: Option<ExitCode>,
    /// The sandbox's.
    last_input: Rc<Cell<Instant>>,
    awaits_room: bool,
    reported: reports::Reported,
    is_busy: bool,
    is_queued: bool,
}

impl Terminal {
    pub(super) fn new(
        key: TerminalKey,
        index: usize,
        ring: Ring,
        outputs: Vec<OwnedFd>,
        stdin: Option<OwnedFd>,
        last_input: Rc<Cell<Instant>>,
        now: Instant,
    ) -> Self {
        let outputs = outputs.into_iter().map(|fd| Output { fd, is_readable: false, end: None }).collect();
        let mut viewers: Vec<_> = ring.taken_seats().map(|seat| Viewer::new(seat, &ring, now)).collect();
        viewers.shrink_to_fit();
        Self {
            key,
            index,
            ring,
            outputs,
            stdin,
            viewers,
            exit: None,
            last_input,
            awaits_room: false,
            reported: reports::Reported::new(now),
            is_busy: false,
            is_queued: false,
        }
    }

    pub(super) fn watch(&mut self, shared: &mut Shared) -> io::Result<()> {
        for (output, source) in self.outputs.iter().zip([Source::Stdout(self.index), Source::Stderr(self.index)]) {
            shared.watchlist.add(&output.fd, source, Interest::READABLE)?;
        }
        if self.ring.has(Flag::InputClosed) {
            self.close_input(shared);
        }
        self.stdin
            .iter()
            .try_for_each(|stdin| shared.watchlist.add(stdin, Source::Stdin(self.index), Interest::WRITABLE))
    }

    pub(super) fn describe(&self, info: &mut TerminalInfo) {
        info.viewers = self.viewers.iter().map(|viewer| u32::from(viewer.is_present())).sum();
        info.kept = self.ring.has(Flag::Keep);
    }

    fn writers(&self) -> impl Iterator<Item = &Viewer> {
        self.viewers.iter().filter(|viewer| viewer.is_writer())
    }

    pub(super) fn is_over(&self) -> bool {
        if self.ring.has(Flag::Job) {
            self.exit.is_some() && self.outputs.iter().all(|output| output.end == Some(0))
        } else if self.exit.is_some() {
            self.viewers.is_empty()
        } else {
            !self.ring.has(Flag::Keep) && self.writers().next().is_none()
        }
    }

    /// The keeper hangs up on a program that still runs.
    pub(super) fn close(self, shared: &mut Shared) {
        self.outputs.iter().map(|output| &output.fd).chain(&self.stdin).for_each(|fd| shared.watchlist.forget(fd));
        drop((self.outputs, self.stdin));
        shared.ask_keeper(&ToKeeper::Close(self.key));
        for stream in self.viewers.into_iter().filter_map(|viewer| viewer.stream) {
            stream.fail(&mut shared.uplink, Code::Conflict.because("the terminal was hung up"));
        }
    }

    pub(super) fn wake(&mut self, source: Source, event: &mio::event::Event, shared: &mut Shared) {
        let channel = if matches!(source, Source::Stderr(_)) { Channel::Stderr } else { Channel::Stdout };
        if let Some(output) = self.outputs.get_mut(channel as usize) {
            output.is_readable |= event.is_readable() || event.is_read_closed() && self.ring.is_pipes();
        }
        if self.awaits_room && (event.is_writable() || event.is_error()) {
            (0..self.viewers.len()).for_each(|viewer| self.give_input(viewer, &[], shared));
        }
    }

    pub(super) fn notify(&mut self, text: &str, shared: &mut Shared) {
        for stream in self.viewers.iter_mut().filter_map(|viewer| viewer.stream.as_mut()) {
            stream.tell(&mut shared.uplink, server_frame::Kind::Notice(Notice { text: text.into() }));
        }
    }
}
