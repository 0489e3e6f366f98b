//! A viewer's side of flow control, free of I/O: how much output to allow, and what input to send again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::frame;
use crate::quic::MAX_WINDOW;
use crate::units::{Span, Time};
use crate::wire::{CHUNK, Channel, Code, Credit, Error, STDIN_WINDOW};

/// What is in flight when a slow screen sets the pace. A screen that draws 2 MiB/s shows it in 8 ms.
const SMALLEST_WINDOW: u32 = 16 << 10;
/// Added to the round trip, for the time that processes on the way wait for a CPU.
const SLACK: Duration = Duration::from_millis(2);
/// The window, in round trips of what the screen takes: while it holds output back, and while it keeps up. In the second
/// case a lost packet may be what holds it back, and everything behind that waits for a round trip more.
const GAIN_BEHIND: u128 = 2;
const GAIN_KEEPING_UP: u128 = 3;

/// One channel of output. Its window is what the screen has lately taken in a few round trips, so it multiplies with
/// each round trip while it is what limits the flow, and shrinks once the screen or the link does.
pub struct Inflow {
    channel: Channel,
    received: u64,
    shown: u64,
    /// `shown` and `window` in the last credit.
    credited: (u64, u32),
    window: u32,
    floor: u32,
    /// The largest window that the node honours.
    ceiling: u32,
    horizon: Duration,
    /// When the present sample began, and `shown` at that time.
    sample: (Instant, u64),
    /// The largest counts, so that one lost packet does not close the window.
    recent: [u32; 6],
    /// The screen has had a backlog in the present sample.
    was_behind: bool,
}

impl Inflow {
    /// Without a person watching, nothing is gained by a small window.
    pub fn new(channel: Channel, watched: bool, now: Instant) -> Self {
        let window = if watched { SMALLEST_WINDOW } else { MAX_WINDOW };
        let (credited, sample) = ((0, window), (now, 0));
        Self {
            channel,
            received: 0,
            shown: 0,
            credited,
            window,
            floor: window,
            ceiling: MAX_WINDOW,
            horizon: SLACK,
            sample,
            recent: [0; 6],
            was_behind: false,
        }
    }

    /// Sets the shortest round trip to the agent.
    pub fn set_round_trip(&mut self, round_trip: Duration) {
        self.horizon = round_trip + SLACK;
        // Even the slowest screen takes 1 MiB/s, so a far viewer need not start from the smallest window.
        let floor = u32::try_from(round_trip.as_micros()).unwrap_or(MAX_WINDOW).min(MAX_WINDOW);
        self.floor = self.floor.max(floor);
        self.window = self.window.max(self.floor);
    }

    /// Takes `Opened::largest_window`, where 0 is a node that does not say. Credit is due at once: any that was given
    /// without a stream went nowhere, and `Open` has one window for both channels, which may be less than this one's.
    pub fn opened(&mut self, largest_window: u32) {
        self.credited.1 = 0;
        self.ceiling = if largest_window == 0 { MAX_WINDOW } else { largest_window };
    }

    pub fn window(&self) -> u32 {
        self.window
    }

    /// The offset of the next byte wanted.
    pub fn received(&self) -> u64 {
        self.received
    }

    pub fn receive(&mut self, offset: u64, length: usize) -> Result<(), Error> {
        if offset != self.received {
            return Err(Code::Invalid.because(format!("output came at offset {offset}, not {}", self.received)));
        }
        self.received += length as u64;
        Ok(())
    }

    /// Goes on at `offset`, after a repaint.
    pub fn skip_to(&mut self, offset: u64) {
        self.received = offset;
        self.credited.1 = 0;
    }

    /// Notes that all that was received has been written, but for `backlog` bytes.
    pub fn show(&mut self, backlog: usize, now: Instant) {
        self.shown = self.shown.max(self.received.saturating_sub(backlog as u64));
        let (elapsed, bytes) = (now - self.sample.0, self.shown - self.sample.1);
        self.was_behind |= backlog > 0;
        let gain = if self.was_behind { GAIN_BEHIND } else { GAIN_KEEPING_UP };
        let fit = |bytes: u128| u32::try_from(gain * bytes).unwrap_or(MAX_WINDOW).min(MAX_WINDOW);
        if elapsed < self.horizon {
            self.window = self.window.max(fit(bytes.into()));
            return;
        }
        self.recent.rotate_right(1);
        self.recent[0] = fit(u128::from(bytes) * self.horizon.as_nanos() / elapsed.as_nanos());
        self.window = self.recent.into_iter().fold(self.floor, u32::max);
        (self.sample, self.was_behind) = ((now, self.shown), backlog > 0);
    }

    /// The credit to send, if enough has changed to be worth a packet.
    pub fn credit(&mut self) -> Option<Credit> {
        let (shown, window) = self.credited;
        let step = window.min(self.window).min(self.ceiling) / 4;
        if self.shown - shown < u64::from(step) && self.window <= window + window / 4 {
            return None;
        }
        self.credited = (self.shown, self.window);
        Some(Credit { channel: self.channel.into(), shown: self.shown, window: self.window })
    }

    /// The window to open or resume with. The agent counts it from `received`.
    pub fn reopen(&mut self) -> u32 {
        self.shown = self.received;
        self.credited = (self.shown, 0);
        self.window
    }
}

/// Input that the program has not been confirmed to have.
#[derive(Default)]
pub struct Outflow {
    unconfirmed: VecDeque<u8>,
    confirmed: u64,
    sent: u64,
}

impl Outflow {
    pub fn room(&self) -> usize {
        STDIN_WINDOW.saturating_sub(self.unconfirmed.len())
    }

    pub fn held(&self) -> usize {
        self.unconfirmed.len()
    }

    /// The offset after the last byte.
    pub fn end(&self) -> u64 {
        self.confirmed + self.unconfirmed.len() as u64
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.unconfirmed.extend(bytes);
    }

    pub fn confirm(&mut self, offset: u64) -> Result<(), Error> {
        let count = offset.checked_sub(self.confirmed).and_then(|count| usize::try_from(count).ok());
        let count = count.filter(|&count| count <= self.unconfirmed.len());
        let count =
            count.ok_or_else(|| Code::Invalid.because(format!("input was confirmed to a wrong offset, {offset}")))?;
        self.unconfirmed.drain(..count);
        self.confirmed = offset;
        self.sent = self.sent.max(offset);
        Ok(())
    }

    /// Numbers the input from `offset`, before any has been sent.
    pub fn start_at(&mut self, offset: u64) {
        (self.confirmed, self.sent) = (offset, offset);
    }

    /// Starts again from what a new stream's `Opened` confirms.
    pub fn rewind(&mut self, offset: u64) -> Result<(), Error> {
        self.confirm(offset)?;
        self.sent = offset;
        Ok(())
    }

    /// Appends the next `StdinData` frame, if anything is unsent.
    pub fn next_frame(&mut self, out: &mut Vec<u8>) -> bool {
        let from = usize::try_from(self.sent - self.confirmed).unwrap_or(usize::MAX);
        let (front, back) = self.unconfirmed.as_slices();
        let unsent =
            if from < front.len() { &front[from..] } else { back.get(from - front.len()..).unwrap_or_default() };
        let chunk = &unsent[..unsent.len().min(CHUNK).min(STDIN_WINDOW.saturating_sub(from))];
        if !chunk.is_empty() {
            frame::append_data_header(Channel::Stdout, self.sent, chunk.len(), out);
            out.extend_from_slice(chunk);
            self.sent += chunk.len() as u64;
        }
        !chunk.is_empty()
    }

    pub fn is_sent(&self) -> bool {
        self.sent == self.end()
    }
}

/// How long to wait for the next keepalive: at most `interval`, and until a time on which all viewers agree. A node with
/// thousands of them then wakes once for many.
pub fn keepalive_wait(interval: Duration, now: Time) -> Duration {
    let interval = Span::from(interval).0;
    Duration::from_millis(interval - (now.0 + interval) % (interval / 15).max(1))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::frame::Deframer;
    use crate::wire::{ClientFrame, client_frame::Kind};

    /// Floods a screen for 4 s in steps of 1 ms; returns the last second's bytes and the last window.
    fn flood(round_trip_ms: u64, screen_per_ms: usize) -> (u64, u32) {
        let start = Instant::now();
        let mut inflow = Inflow::new(Channel::Stdout, true, start);
        inflow.set_round_trip(Duration::from_millis(round_trip_ms));
        let mut limits = VecDeque::from([(0, u64::from(inflow.reopen()))]);
        let (mut backlog, mut before) = (0, 0);
        for ms in 0..4000 {
            while let Some((_, limit)) = limits.pop_front_if(|(due, _)| *due <= ms) {
                let length = usize::try_from(limit.saturating_sub(inflow.received())).unwrap();
                inflow.receive(inflow.received(), length).unwrap();
                backlog += length;
            }
            backlog -= backlog.min(screen_per_ms);
            inflow.show(backlog, start + Duration::from_millis(ms));
            limits.extend(inflow.credit().map(|credit| (ms + round_trip_ms, credit.shown + u64::from(credit.window))));
            if ms == 2999 {
                before = inflow.shown;
            }
        }
        (inflow.shown - before, inflow.window())
    }

    #[test]
    fn the_window_fills_the_path_and_no_more() {
        for (round_trip_ms, screen_per_ms) in [(1, 2 << 10), (1, 100 << 10), (50, 2 << 10), (50, 30 << 10)] {
            let (second, window) = flood(round_trip_ms, screen_per_ms);
            let path = screen_per_ms as u64 * (2 * round_trip_ms + 5);
            assert!(second >= 950 * screen_per_ms as u64, "{round_trip_ms} ms: only {second} B/s");
            assert!(u64::from(window) <= path.max(SMALLEST_WINDOW.into()), "{round_trip_ms} ms: window {window}");
        }
    }

    #[test]
    fn credit_that_was_given_while_the_link_was_down_is_given_again() {
        let mut inflow = Inflow::new(Channel::Stdout, false, Instant::now());
        inflow.reopen();
        let lost = inflow.credit();
        inflow.opened(0);
        assert!(lost.is_some() && inflow.credit() == lost);
    }

    #[test]
    fn credit_comes_before_a_smaller_window_than_was_asked_for_runs_out() {
        let now = Instant::now();
        let mut inflow = Inflow::new(Channel::Stdout, false, now);
        inflow.opened(256 << 10);
        assert_eq!(inflow.credit().map(|credit| credit.window), Some(MAX_WINDOW));
        inflow.receive(0, 128 << 10).unwrap();
        inflow.show(0, now);
        assert_eq!(inflow.credit().map(|credit| credit.shown), Some(128 << 10));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn input_arrives_once_through_any_losses(steps in prop::collection::vec((0..90usize, any::<bool>()), 0..40)) {
            let (mut outflow, mut typed, mut given) = (Outflow::default(), Vec::new(), Vec::new());
            for (length, lost) in steps.into_iter().chain([(0, false)]) {
                let bytes: Vec<u8> = (typed.len()..typed.len() + length).map(|at| at.to_le_bytes()[0]).collect();
                outflow.push(&bytes);
                typed.extend(bytes);
                let mut stream = Vec::new();
                while outflow.next_frame(&mut stream) {}
                stream.truncate(if lost { stream.len() / 2 } else { stream.len() });
                let (mut deframer, mut stream) = (Deframer::default(), stream.into());
                while let Some(ClientFrame { kind: Some(Kind::Stdin(input)) }) = deframer.next(&mut stream, CHUNK).unwrap() {
                    prop_assert_eq!(input.offset, given.len() as u64);
                    given.extend(input.data);
                }
                if lost {
                    outflow.rewind(given.len() as u64).unwrap();
                }
            }
            prop_assert_eq!(given, typed);
        }
    }
}
