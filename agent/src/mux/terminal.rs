//! A terminal or task in the mux: reads its output as far as its viewers' credit reaches, and obeys their frames.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::time::{Duration, Instant};

use berth_proto::wire::leave::How;
use berth_proto::wire::{
    self, Channel, ClientFrame, Code, Credit, Error, ExitCode, Notice, Open, Opened, Repaint, Size,
};
use berth_proto::wire::{TerminalInfo, client_frame, server_frame};
use mio::Interest;
use quinn_proto::StreamId;
use rustix::process::Signal;

use super::stream::{Broken, Stream};
use super::uplink::Route;
use super::viewer::Viewer;
use super::{Shared, Source};
use crate::link::{TerminalKey, ToKeeper};
use crate::ring::{Flag, Ring, Role, SEATS};
use crate::sys::devices;

/// The most that is read from one channel in a turn.
const TURN: u64 = 64 << 10;
/// A read this large means that more is coming: the turn goes on, and later turns queue behind other busy terminals.
const BUSY: usize = 1024;
/// How much of the ring's end a new viewer is sent, and how much one that lags.
const HISTORY: u64 = 1 << 20;
const HISTORY_AFTER_LAG: u64 = 128 << 10;
/// How far a viewer may be behind the one that leads before it is repainted.
const LAG: u64 = 1 << 20;
/// What a pipe can hold. After a program's end no more is read, lest a background child keep the viewer for ever.
const LAST_OUTPUT: u64 = 1 << 20;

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

    pub(super) fn seats(&self, viewer: u64) -> bool {
        self.viewers.iter().any(|seated| self.ring.viewer(seated.seat) == viewer)
    }

    pub(super) fn is_joinable(&self) -> bool {
        !self.ring.is_pipes() && self.exit.is_none()
    }

    pub(super) fn is_unattended(&self) -> bool {
        self.is_joinable() && self.ring.has(Flag::Keep) && !self.writers().any(Viewer::is_present)
    }

    pub(super) fn keep(&self) {
        self.ring.set(Flag::Keep, !self.ring.is_pipes());
    }

    pub(super) fn describe(&self, info: &mut TerminalInfo) {
        info.viewers = self.viewers.iter().map(|viewer| u32::from(viewer.is_present())).sum();
        info.kept = self.ring.has(Flag::Keep);
    }

    fn writers(&self) -> impl Iterator<Item = &Viewer> {
        self.viewers.iter().filter(|viewer| viewer.is_writer())
    }

    pub(super) fn is_over(&self) -> bool {
        if self.exit.is_some() {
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
            output.is_readable |= event.is_readable();
        }
        if self.awaits_room && (event.is_writable() || event.is_error()) {
            (0..self.viewers.len()).for_each(|viewer| self.give_input(viewer, &[], shared));
        }
    }

    pub(super) fn exited(&mut self, exit: ExitCode) {
        for (output, &channel) in self.outputs.iter_mut().zip(self.ring.channels()) {
            (output.is_readable, output.end) = (true, Some(self.ring.head(channel) + LAST_OUTPUT));
        }
        self.exit = Some(exit);
    }

    /// The offset up to which output may be read: what the fastest viewer takes or, while every link is down, what
    /// the ring holds for them. Without viewers there is no limit, and those who only watch set none.
    fn limit(&self, channel: Channel) -> u64 {
        let present =
            self.writers().filter(|viewer| viewer.is_present()).map(|viewer| viewer.limit[channel as usize]).max();
        let absent = || self.writers().map(|viewer| self.ring.shown(viewer.seat, channel) + self.ring.capacity()).max();
        present.or_else(absent).unwrap_or(u64::MAX)
    }

    fn can_read(&self, channel: Channel) -> bool {
        self.outputs[channel as usize].is_readable && self.ring.head(channel) < self.limit(channel)
    }

    /// Reads at once unless the terminal is busy, and sends. Returns whether it is to be queued for a turn.
    pub(super) fn advance(&mut self, shared: &mut Shared) -> bool {
        if !self.is_busy {
            self.read_output(shared);
        }
        self.send_output(shared);
        let wants_turn = !self.is_queued && self.ring.channels().iter().any(|&channel| self.can_read(channel));
        self.is_queued |= wants_turn;
        wants_turn
    }

    pub(super) fn take_queued_turn(&mut self, shared: &mut Shared) {
        (self.is_queued, self.is_busy) = (false, false);
        self.read_output(shared);
    }

    fn read_output(&mut self, shared: &mut Shared) {
        for &channel in self.ring.channels() {
            let limit = self.limit(channel).min(self.ring.head(channel) + TURN);
            let output = &mut self.outputs[channel as usize];
            while output.is_readable && self.ring.head(channel) < limit {
                let (got, asked) = self.ring.fill(channel, limit, &output.fd, &mut shared.tally).unwrap_or((0, 1));
                self.is_busy |= got >= BUSY;
                // A short read has emptied the buffer, and new output is a new event. Only a read that finds nothing
                // proves that the kernel holds no more, which is needed at the end alone.
                output.is_readable = match output.end {
                    Some(end) => got > 0 && self.ring.head(channel) < end,
                    None => got == asked || got >= BUSY,
                };
                if !output.is_readable && output.end.is_some() {
                    output.end = Some(0);
                }
            }
        }
    }

    fn send_output(&mut self, shared: &mut Shared) {
        let is_drained = self.outputs.iter().all(|output| output.end == Some(0));
        let (head, tail) = (self.ring.head(Channel::Stdout), self.ring.tail(Channel::Stdout));
        let lead =
            self.writers().filter(|viewer| viewer.stream.is_some()).map(|viewer| viewer.sent[0]).max().unwrap_or(head);
        for index in 0..self.viewers.len() {
            let Viewer { sent: [sent, _], limit: [limit, _], .. } = self.viewers[index];
            if !self.ring.is_pipes()
                && self.viewers[index].stream.is_some()
                && sent < limit
                && (sent < tail || sent + LAG < lead)
            {
                let repaint = server_frame::Kind::Repaint(self.repaint(HISTORY_AFTER_LAG));
                let viewer = &mut self.viewers[index];
                viewer.stream.iter_mut().for_each(|stream| stream.tell(&mut shared.uplink, repaint.clone()));
                (viewer.sent[0], viewer.limit[0]) = (head, head);
            }
            let viewer = &mut self.viewers[index];
            if viewer.send_output(&self.ring, shared)
                && let (true, false, Some(exit), Some(stream)) =
                    (is_drained, viewer.has_exit, &self.exit, &mut viewer.stream)
            {
                stream.tell(&mut shared.uplink, server_frame::Kind::Exit(exit.clone()));
                viewer.has_exit = true;
            }
        }
    }

    fn repaint(&self, most: u64) -> Repaint {
        Repaint {
            offset: self.ring.head(Channel::Stdout),
            history: self.ring.history(most).into(),
            size: Size::of(&self.outputs[0].fd),
        }
    }

    /// Gives `stream` to the viewer's seat, or to a new one.
    pub(super) fn seat(&mut self, mut stream: Stream, open: &Open, opened: Opened, shared: &mut Shared) {
        // Before any seat is touched, so that a false offset ends only this stream.
        let wanted = open.resume.map_or([0; 2], |resume| [resume.stdout, resume.stderr]);
        if let Some((_, at)) = self.ring.channels().iter().zip(wanted).find(|&(&of, at)| at > self.ring.head(of)) {
            let error = Code::Invalid.because(format!("cannot resume at offset {at}, which was never sent"));
            return stream.fail(&mut shared.uplink, error);
        }
        let had = self
            .viewers
            .iter()
            .position(|seated| self.ring.viewer(seated.seat) == open.viewer)
            .map(|at| self.viewers.swap_remove(at));
        let role = if open.read_only { Role::Watcher } else { Role::Joiner };
        let Some(seat) = had.as_ref().map(|had| had.seat).or_else(|| self.ring.take_seat(open.viewer, role)) else {
            return stream
                .fail(&mut shared.uplink, Code::Limit.because(format!("a terminal takes {SEATS} viewers at most")));
        };
        let forgotten = had.is_none() && open.resume.is_some();
        had.and_then(|had| had.stream).into_iter().for_each(|earlier| earlier.close(&mut shared.uplink));
        let mut viewer = Viewer::new(seat, &self.ring, shared.now);
        let repaint = (open.resume.is_none() && viewer.role != Role::Opener).then(|| self.repaint(HISTORY));
        let fresh = [repaint.as_ref().map_or(0, |repaint| repaint.offset), 0];
        viewer.sent = open.resume.map_or(fresh, |resume| [resume.stdout, resume.stderr]);
        if let Err(error) = self.check_resumable(&mut viewer, open.window) {
            self.ring.free_seat(seat);
            return stream.fail(&mut shared.uplink, error);
        }
        if let Some(size) = open.size.filter(|_| viewer.is_writer()) {
            self.resize(size, repaint.is_some());
        }
        if open.keep && viewer.is_writer() {
            self.keep();
        }
        let (terminal, run, stdin_offset) = (self.key.number, self.key.sandbox.run, self.ring.given(seat));
        stream.tell(
            &mut shared.uplink,
            server_frame::Kind::Opened(Opened {
                terminal,
                run,
                stdin_offset,
                forgotten,
                repaint,
                kept: self.ring.has(Flag::Keep),
                ..opened
            }),
        );
        let id = stream.id;
        shared.uplink.set_route(id, Route::Terminal(self.index));
        viewer.stream = Some(stream);
        self.viewers.push(viewer);
        self.last_input.set(shared.now);
        if self.ring.has(Flag::Doubt) {
            self.ring.set(Flag::Doubt, false);
            self.notify("The node's agent was killed, and one chunk of output or input may have been lost.", shared);
        }
        self.serve_stream(id, shared);
    }

    fn check_resumable(&self, viewer: &mut Viewer, window: u32) -> Result<(), Error> {
        for &channel in self.ring.channels() {
            let shown = viewer.sent[channel as usize];
            if self.ring.is_pipes() && (shown < self.ring.tail(channel) || self.ring.has(Flag::Doubt)) {
                return Err(
                    Code::Internal.because("a part of the task's data was lost on its node, so the task was ended")
                );
            }
            viewer.credit(Credit { channel: channel.into(), shown, window }, &self.ring)?;
        }
        Ok(())
    }

    /// With `redraw`, a program whose screen may be older than the history gets SIGWINCH even if the size is the same.
    fn resize(&self, size: Size, redraw: bool) {
        let (master, mut size) = (&self.outputs[0].fd, size.winsize());
        let _ = rustix::termios::tcsetwinsize(master, size);
        if redraw && self.ring.head(Channel::Stdout) > HISTORY.min(self.ring.capacity() - TURN) {
            size.ws_xpixel ^= 1;
            let _ = rustix::termios::tcsetwinsize(master, size);
        }
    }

    pub(super) fn serve_stream(&mut self, id: StreamId, shared: &mut Shared) {
        let Some(index) =
            self.viewers.iter().position(|viewer| viewer.stream.as_ref().is_some_and(|stream| stream.id == id))
        else {
            return;
        };
        match self.obey_frames(index, shared) {
            Ok(None) => {}
            Ok(Some(how)) => {
                if self.viewers[index].is_writer() && how == How::Detach {
                    self.keep();
                } else if self.viewers[index].is_writer() && how == How::HangUp && !self.is_shared_with_writer(index) {
                    self.ring.set(Flag::Keep, false);
                }
                self.unseat(index, Broken::Gone, shared);
            }
            Err(why) => {
                if let Some(stream) = self.viewers[index].stream.take() {
                    stream.fail(&mut shared.uplink, why);
                }
            }
        }
    }

    fn is_shared_with_writer(&self, index: usize) -> bool {
        self.viewers
            .iter()
            .enumerate()
            .any(|(other, viewer)| other != index && viewer.is_writer() && viewer.is_present())
    }

    fn unseat(&mut self, index: usize, why: Broken, shared: &mut Shared) {
        let viewer = self.viewers.swap_remove(index);
        self.ring.free_seat(viewer.seat);
        if let Some(stream) = viewer.stream {
            stream.fail(&mut shared.uplink, why);
        }
    }

    /// Returns how the viewer leaves, if it does.
    fn obey_frames(&mut self, index: usize, shared: &mut Shared) -> Result<Option<How>, Broken> {
        use client_frame::Kind;
        loop {
            let viewer = &mut self.viewers[index];
            let Some(stream) = &mut viewer.stream else { return Ok(None) };
            stream.flush(&mut shared.uplink);
            let Some(ClientFrame { kind }) = stream.receive(&mut shared.uplink, wire::CLIENT_FRAME_LIMIT)? else {
                return Ok(None);
            };
            viewer.hear(shared.now);
            match kind.ok_or_else(|| Code::Invalid.because("malformed frame: its kind is unknown"))? {
                Kind::Keepalive(_) => {}
                Kind::Credit(credit) => viewer.credit(credit, &self.ring)?,
                Kind::Leave(leave) => return Ok(Some(leave.how())),
                Kind::Resize(_) | Kind::StdinEnd(_) if !viewer.is_writer() => {}
                _ if !viewer.is_writer() => return Err(Code::Forbidden.because("this viewer is read-only").into()),
                Kind::Stdin(input) => {
                    viewer.check_input(input.offset, input.data.len(), &self.ring)?;
                    self.last_input.set(shared.now);
                    self.give_input(index, &input.data, shared);
                }
                Kind::StdinEnd(end) => {
                    viewer.check_input(end.offset, 0, &self.ring)?;
                    viewer.input_end = Some(end.offset);
                    self.give_input(index, &[], shared);
                }
                Kind::Resize(size) => self.resize(size, false),
                Kind::Signal(wire::Signal { name }) => match wire::signal_named(&name)? {
                    signal @ (Signal::INT | Signal::QUIT | Signal::TSTP) if !self.ring.is_pipes() => {
                        let _ = devices::signal_foreground(&self.outputs[0].fd, signal);
                    }
                    _ => shared.ask_keeper(&ToKeeper::Signal { terminal: self.key, name }),
                },
            }
        }
    }

    fn give_input(&mut self, index: usize, fresh: &[u8], shared: &mut Shared) {
        let (viewer, is_pipes) = (&mut self.viewers[index], self.ring.is_pipes());
        let input = if is_pipes { self.stdin.as_ref() } else { Some(&self.outputs[0].fd) };
        viewer.give_input(fresh, input.map(AsFd::as_fd), &mut self.ring, shared);
        if is_pipes && self.stdin.is_some() && viewer.input_end == Some(self.ring.given(viewer.seat)) {
            self.close_input(shared);
        }
        let awaits_room = self.viewers.iter().any(Viewer::has_waiting_input);
        // A master is writable after every keystroke, so it is watched for that only while input waits.
        if !is_pipes && awaits_room != self.awaits_room {
            let interest = if awaits_room { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE };
            shared.watchlist.change(&self.outputs[0].fd, Source::Stdout(self.index), interest);
        }
        self.awaits_room = awaits_room;
    }

    fn close_input(&mut self, shared: &mut Shared) {
        self.ring.set(Flag::InputClosed, true);
        self.stdin.take().into_iter().for_each(|stdin| shared.watchlist.forget(stdin));
        shared.ask_keeper(&ToKeeper::CloseInput(self.key));
    }

    pub(super) fn lose_streams(&mut self) {
        self.viewers.iter_mut().for_each(|viewer| viewer.stream = None);
    }

    /// Gives up viewers that have been silent for `patience`. Returns whether anything changed.
    pub(super) fn check_viewers(&mut self, counted_from: Instant, patience: Duration, shared: &mut Shared) -> bool {
        let mut has_changed = false;
        for index in (0..self.viewers.len()).rev() {
            has_changed |= self.viewers[index].check_link(&self.ring, shared.now);
            if shared.now - self.viewers[index].heard.max(counted_from) >= patience {
                self.unseat(index, Broken::Gone, shared);
                has_changed = true;
            }
        }
        has_changed
    }

    pub(super) fn notify(&mut self, text: &str, shared: &mut Shared) {
        for stream in self.viewers.iter_mut().filter_map(|viewer| viewer.stream.as_mut()) {
            stream.tell(&mut shared.uplink, server_frame::Kind::Notice(Notice { text: text.into() }));
        }
    }
}
