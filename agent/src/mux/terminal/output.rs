//! From the program to its viewers: reads as far as their credit reaches, and repaints those that lag.

use berth_proto::wire::{Channel, ExitCode, Repaint, Size, server_frame};

use rustix::io::Errno;

use super::Terminal;
use crate::mux::Shared;
use crate::mux::viewer::Viewer;
use crate::ring::Flag;

/// The most that is read from one channel in a turn.
const TURN: u64 = 64 << 10;
/// A read this large means that more is coming: the turn goes on, and later turns queue behind other busy terminals.
const BUSY: usize = 1024;
/// How much of the ring's end a new viewer is sent, and how much one that lags.
pub(super) const HISTORY: u64 = 1 << 20;
const HISTORY_AFTER_LAG: u64 = 128 << 10;
/// How far a viewer may be behind the one that leads before it is repainted.
const LAG: u64 = 1 << 20;
/// After a terminal's program has ended no more than this is read, lest a background child keep the viewer for ever.
const LAST_OUTPUT: u64 = 1 << 20;

impl Terminal {
    pub(in crate::mux) fn exited(&mut self, exit: ExitCode) {
        for (output, &channel) in self.outputs.iter_mut().zip(self.ring.channels()) {
            // A task's pump passes on what the pipes hold, and then ends. That of a job, or of a command under ssh,
            // goes on for what it left running.
            if self.ring.is_pipes() && !self.ring.has(Flag::Job) && !self.ring.has(Flag::ReadToEnd) {
                let _ = rustix::net::shutdown(&output.fd, rustix::net::Shutdown::Write);
            }
            let end = (!self.ring.is_pipes()).then(|| self.ring.head(channel) + LAST_OUTPUT);
            (output.is_readable, output.end) = (true, end);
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
    pub(in crate::mux) fn advance(&mut self, shared: &mut Shared) -> bool {
        if !self.is_busy {
            self.read_output(shared);
        }
        self.send_output(shared);
        let wants_turn = !self.is_queued && self.ring.channels().iter().any(|&channel| self.can_read(channel));
        self.is_queued |= wants_turn;
        wants_turn
    }

    pub(in crate::mux) fn take_queued_turn(&mut self, shared: &mut Shared) {
        (self.is_queued, self.is_busy) = (false, false);
        self.read_output(shared);
    }

    /// For the log, what a program wrote that had no viewer left to read it for.
    pub(in crate::mux) fn read_last_output(&mut self, shared: &mut Shared) {
        while self.exit.is_some() && self.ring.channels().iter().any(|&channel| self.can_read(channel)) {
            self.read_output(shared);
        }
    }

    fn read_output(&mut self, shared: &mut Shared) {
        for &channel in self.ring.channels() {
            let limit = self.limit(channel).min(self.ring.head(channel) + TURN);
            let output = &mut self.outputs[channel as usize];
            while output.is_readable && self.ring.head(channel) < limit {
                let filled = self.ring.fill(channel, limit, &output.fd, &mut shared.tally);
                let (got, asked) = filled.unwrap_or((0, 1));
                if self.ring.is_pipes() {
                    (output.is_readable, output.end) =
                        (got > 0, (got == 0 && filled != Err(Errno::AGAIN)).then_some(0));
                    self.is_busy |= got >= BUSY;
                    continue;
                }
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

    pub(super) fn repaint(&self, most: u64) -> Repaint {
        Repaint {
            offset: self.ring.head(Channel::Stdout),
            history: self.ring.history(most).into(),
            size: Size::of(&self.outputs[0].fd),
        }
    }

    /// With `redraw`, a program whose screen may be older than the history gets SIGWINCH even if the size is the same.
    pub(super) fn resize(&self, size: Size, redraw: bool) {
        let (master, mut size) = (&self.outputs[0].fd, size.winsize());
        let _ = rustix::termios::tcsetwinsize(master, size);
        if redraw && self.ring.head(Channel::Stdout) > HISTORY.min(self.ring.capacity() - TURN) {
            size.ws_xpixel ^= 1;
            let _ = rustix::termios::tcsetwinsize(master, size);
        }
    }
}
