//! One viewer of a terminal or task: what it has been sent, what it may be sent, and its input that has to wait.

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use berth_proto::frame;
use berth_proto::wire::{CHUNK, Code, Credit, Error, Keepalive, STDIN_WINDOW, ServerFrame, StdinAck, server_frame};
use rustix::io::Errno;

use super::Shared;
use super::stream::Stream;
use crate::ring::{Ring, Role, Seat};

/// Input is confirmed in steps of this size, so that a keystroke costs no frame of its own.
const ACK_STEP: u64 = STDIN_WINDOW as u64 / 16;
/// A viewer that has used up its credit and says nothing for this long has lost its link. One whose screen is merely
/// stalled sends a keepalive each second.
const LINK_DOWN: Duration = Duration::from_secs(3);

pub(super) struct Viewer {
    pub(super) seat: Seat,
    pub(super) role: Role,
    pub(super) stream: Option<Stream>,
    /// For each channel, the offset of the next byte to send, and the offset that its credit reaches.
    pub(super) sent: [u64; 2],
    pub(super) limit: [u64; 2],
    /// Input that the program has had no room for.
    waiting: VecDeque<u8>,
    pub(super) input_end: Option<u64>,
    confirmed: u64,
    pub(super) heard: Instant,
    /// Since when it has been out of credit and silent.
    starved: Option<Instant>,
    is_mute: bool,
    /// It has been asked whether it is there, and has said nothing since.
    pub(super) is_called: bool,
    pub(super) has_exit: bool,
}

impl Viewer {
    /// A viewer that has a seat and, as yet, no stream.
    pub(super) fn new(seat: Seat, ring: &Ring, now: Instant) -> Self {
        Self {
            seat,
            role: ring.role(seat),
            stream: None,
            sent: [0; 2],
            limit: [0; 2],
            waiting: VecDeque::new(),
            input_end: None,
            confirmed: ring.given(seat),
            heard: now,
            starved: None,
            is_mute: false,
            is_called: false,
            has_exit: false,
        }
    }

    pub(super) fn is_writer(&self) -> bool {
        self.role != Role::Watcher
    }

    pub(super) fn is_present(&self) -> bool {
        self.stream.is_some() && !self.is_mute
    }

    pub(super) fn hear(&mut self, now: Instant) {
        (self.heard, self.starved, self.is_mute, self.is_called) = (now, None, false, false);
    }

    pub(super) fn call(&mut self, shared: &mut Shared) {
        if let Some(stream) = self.stream.as_mut().filter(|_| !self.is_called) {
            stream.tell(&mut shared.uplink, server_frame::Kind::Keepalive(Keepalive {}));
            self.is_called = true;
        }
    }

    /// Takes its link to be down if it has not answered the call.
    pub(super) fn end_call(&mut self) {
        self.is_mute |= std::mem::take(&mut self.is_called);
    }

    /// Returns whether its link has just been found to be down.
    pub(super) fn check_link(&mut self, ring: &Ring, now: Instant) -> bool {
        self.stream.iter_mut().for_each(Stream::shrink);
        if self.waiting.is_empty() {
            self.waiting = VecDeque::new();
        }
        let is_starved = self.is_present()
            && ring.channels().iter().any(|&channel| self.limit[channel as usize] <= ring.head(channel));
        self.starved = is_starved.then(|| self.starved.unwrap_or(now));
        let has_gone_mute = self.starved.is_some_and(|since| now - since >= LINK_DOWN);
        self.is_mute |= has_gone_mute;
        has_gone_mute
    }

    pub(super) fn credit(&mut self, credit: Credit, ring: &Ring) -> Result<(), Error> {
        let channel = credit.channel();
        if !ring.channels().contains(&channel) || credit.shown > self.sent[channel as usize] {
            return Err(
                Code::Invalid.because(format!("credit for output up to {}, which was never sent", credit.shown))
            );
        }
        ring.set_shown(self.seat, channel, credit.shown);
        self.limit[channel as usize] = credit.shown + u64::from(credit.window).min(ring.capacity());
        Ok(())
    }

    /// Sends what the ring has and credit allows. Returns whether the viewer has all of it.
    pub(super) fn send_output(&mut self, ring: &Ring, shared: &mut Shared) -> bool {
        let Some(stream) = &mut self.stream else { return false };
        let mut has_all = true;
        for &channel in ring.channels() {
            let (sent, head) = (&mut self.sent[channel as usize], ring.head(channel));
            let end = head.min(self.limit[channel as usize]);
            while *sent < end && stream.flush(&mut shared.uplink) {
                let slices = ring.slices(channel, *sent, end.min(*sent + CHUNK as u64));
                let length = slices[0].len() + slices[1].len();
                shared.scratch.clear();
                frame::append_data_header(channel, *sent, length, &mut shared.scratch);
                slices.into_iter().for_each(|slice| shared.scratch.extend_from_slice(slice));
                stream.send_bytes(&mut shared.uplink, &shared.scratch);
                *sent += length as u64;
            }
            has_all &= *sent == head;
        }
        has_all
    }

    pub(super) fn has_waiting_input(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(super) fn check_input(&self, offset: u64, length: usize, ring: &Ring) -> Result<(), Error> {
        let expected = ring.given(self.seat) + self.waiting.len() as u64;
        if offset != expected {
            return Err(Code::Invalid.because(format!("input came out of order: at offset {offset}, not {expected}")));
        }
        if self.waiting.len() + length > STDIN_WINDOW {
            return Err(
                Code::Limit.because(format!("more than {STDIN_WINDOW} bytes of input were sent ahead of StdinAck"))
            );
        }
        Ok(())
    }

    /// Gives the program what has waited, and then `fresh`, as far as it has room. Without `input` all is discarded.
    pub(super) fn give_input(
        &mut self,
        mut fresh: &[u8],
        input: Option<BorrowedFd<'_>>,
        ring: &mut Ring,
        shared: &mut Shared,
    ) {
        loop {
            let next = if self.waiting.is_empty() { fresh } else { self.waiting.as_slices().0 };
            if next.is_empty() {
                break;
            }
            let given = match input.map(|fd| ring.give(self.seat, next, fd, &mut shared.tally)) {
                Some(Ok(0) | Err(Errno::AGAIN)) => break,
                Some(Ok(given)) => given,
                None | Some(Err(_)) => {
                    ring.discard(self.seat, next.len());
                    next.len()
                }
            };
            if self.waiting.is_empty() { fresh = &fresh[given..] } else { drop(self.waiting.drain(..given)) }
        }
        self.waiting.extend(fresh);
        let offset = ring.given(self.seat);
        if let Some(stream) = self.stream.as_mut().filter(|_| offset - self.confirmed >= ACK_STEP) {
            self.confirmed = offset;
            shared.scratch.clear();
            frame::append(&ServerFrame::from(server_frame::Kind::StdinAck(StdinAck { offset })), &mut shared.scratch);
            stream.send_bytes(&mut shared.uplink, &shared.scratch);
        }
    }
}
