//! Who views a terminal: seats viewers that come or come back, and gives up those that leave or stay silent.

use std::time::{Duration, Instant};

use berth_proto::wire::leave::How;
use berth_proto::wire::{Code, Credit, Error, Open, Opened, server_frame};

use super::Terminal;
use super::output::HISTORY;
use crate::mux::Shared;
use crate::mux::stream::Stream;
use crate::mux::uplink::Route;
use crate::mux::viewer::Viewer;
use crate::ring::{Flag, Role, SEATS};

impl Terminal {
    pub(in crate::mux) fn seats(&self, viewer: u64) -> bool {
        self.viewers.iter().any(|seated| self.ring.viewer(seated.seat) == viewer)
    }

    pub(in crate::mux) fn is_joinable(&self) -> bool {
        !self.ring.is_pipes() && self.exit.is_none()
    }

    pub(in crate::mux) fn is_unattended(&self) -> bool {
        self.is_joinable() && self.ring.has(Flag::Keep) && !self.writers().any(Viewer::is_present)
    }

    /// Asks the viewers of a kept terminal whether they are still there.
    pub(in crate::mux) fn call_viewers(&mut self, shared: &mut Shared) {
        if self.is_joinable() && self.ring.has(Flag::Keep) {
            self.viewers.iter_mut().filter(|viewer| viewer.is_writer()).for_each(|viewer| viewer.call(shared));
        }
    }

    pub(in crate::mux) fn awaits_answer(&self) -> bool {
        self.writers().any(|viewer| viewer.is_called && viewer.is_present())
    }

    pub(in crate::mux) fn end_call(&mut self) {
        self.viewers.iter_mut().for_each(Viewer::end_call);
    }

    pub(in crate::mux) fn keep(&self) {
        self.ring.set(Flag::Keep, !self.ring.is_pipes());
    }

    /// Gives `stream` to the viewer's seat, or to a new one.
    pub(in crate::mux) fn seat(&mut self, mut stream: Stream, open: &Open, opened: Opened, shared: &mut Shared) {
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
        // The seat of a client that has died would put off a hang-up by its successor.
        if had.is_none() && open.resume.is_none() && !open.read_only && self.is_unattended() {
            while let Some(absent) = self.viewers.iter().position(Viewer::is_writer) {
                self.unseat(absent, shared);
            }
        }
        let role = if open.read_only { Role::Watcher } else { Role::Joiner };
        let Some(seat) = had.as_ref().map(|had| had.seat).or_else(|| self.ring.take_seat(open.viewer, role)) else {
            return stream
                .fail(&mut shared.uplink, Code::Limit.because(format!("a terminal takes {SEATS} viewers at most")));
        };
        let forgotten = had.is_none() && open.resume.is_some();
        had.and_then(|had| had.stream).into_iter().for_each(|earlier| earlier.close(&mut shared.uplink));
        let mut viewer = Viewer::new(seat, &self.ring, shared.now);
        // An opener that names its terminal has been here before, and has lost its screen: a page that was reloaded.
        let is_joining = viewer.role != Role::Opener || open.terminal != 0 && !self.ring.is_pipes();
        let repaint = (open.resume.is_none() && is_joining).then(|| self.repaint(HISTORY));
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
                largest_window: self.ring.capacity().try_into().unwrap_or(u32::MAX),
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

    pub(super) fn leave(&mut self, index: usize, how: How, shared: &mut Shared) {
        let was_writer = self.viewers[index].is_writer();
        self.unseat(index, shared);
        match how {
            How::Detach if was_writer => self.keep(),
            How::HangUp if was_writer && !self.writers().any(Viewer::is_present) => self.ring.set(Flag::Keep, false),
            _ => {}
        }
    }

    fn unseat(&mut self, index: usize, shared: &mut Shared) {
        let viewer = self.viewers.swap_remove(index);
        self.ring.free_seat(viewer.seat);
        if let Some(stream) = viewer.stream {
            stream.close(&mut shared.uplink);
        }
    }

    pub(in crate::mux) fn lose_streams(&mut self) {
        self.viewers.iter_mut().for_each(|viewer| viewer.stream = None);
    }

    /// Gives up viewers that have been silent for `patience`. Returns whether anything changed.
    pub(in crate::mux) fn check_viewers(
        &mut self,
        counted_from: Instant,
        patience: Duration,
        shared: &mut Shared,
    ) -> bool {
        let mut has_changed = false;
        for index in (0..self.viewers.len()).rev() {
            has_changed |= self.viewers[index].check_link(&self.ring, shared.now);
            if shared.now - self.viewers[index].heard.max(counted_from) >= patience {
                self.unseat(index, shared);
                has_changed = true;
            }
        }
        has_changed
    }
}
