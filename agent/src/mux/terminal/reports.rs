//! What the controller hears of a terminal: its output for the log, its last screen, and that it is in use.

use std::time::{Duration, Instant};

use berth_proto::wire::LogChunk;

use super::Terminal;
use crate::ring::Flag;

const ACTIVITY_INTERVAL: Duration = Duration::from_secs(1);
/// How much output a last screen is drawn from.
const SCREEN_HISTORY: u64 = 128 << 10;

pub(super) struct Reported {
    /// When activity was last reported, and how much output there had been.
    activity: (Instant, u64),
    /// How much output there had been at the last heartbeat.
    written: u64,
}

impl Reported {
    pub(super) fn new(now: Instant) -> Self {
        Self { activity: (now.checked_sub(ACTIVITY_INTERVAL).unwrap_or(now), 0), written: 0 }
    }
}

impl Terminal {
    fn written(&self) -> u64 {
        self.ring.channels().iter().map(|&channel| self.ring.head(channel)).sum()
    }

    /// Whether the controller is to be told now that it is in use.
    pub(in crate::mux) fn has_stirred(&mut self, now: Instant) -> bool {
        let (at, written) = self.reported.activity;
        let is_news = self.ring.has(Flag::Activity)
            && (self.written() != written || self.last_input.get() == now)
            && now.saturating_duration_since(at) >= ACTIVITY_INTERVAL;
        if is_news {
            self.reported.activity = (now, self.written());
        }
        is_news
    }

    /// Whether it has written more since the last call than the log keeps. Such a flood is logged once it abates.
    pub(in crate::mux) fn outruns_log(&mut self) -> bool {
        let written = self.written();
        written - std::mem::replace(&mut self.reported.written, written) > self.ring.log_limit()
    }

    pub(in crate::mux) fn log_chunk(&self, with_screen: bool) -> Option<LogChunk> {
        let data = self.ring.take_unlogged();
        let screen = (with_screen && self.ring.has(Flag::Screen)).then(|| self.repaint(SCREEN_HISTORY));
        let (sandbox, terminal) = (Some(self.key.sandbox), self.key.number);
        (!data.is_empty() || screen.is_some()).then_some(LogChunk { sandbox, data, terminal, screen, flushed: 0 })
    }
}
