//! Cubic, told only of the losses that look like congestion. By itself it takes each one for that, and on a far Wi-Fi
//! link that drops one packet in a hundred it then moves a twentieth of what the link carries.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory, Cubic, CubicConfig};

/// In packets, as browsers have it: the first screenful then needs no second round trip.
const INITIAL_WINDOW: u64 = 32;
/// A window that holds fewer packets than earn an acknowledgement would wait for the peer's timer in every round.
const SMALLEST_WINDOW: u64 = super::PACKETS_PER_ACK as u64 + 2;
/// Each acknowledged byte excuses this fraction of a lost one.
const EXCUSED_ONE_IN: u64 = 40;
/// Excuses are saved up for this many packets, or for one window if that gives more.
const EXCUSED_BURST: u64 = 10;
/// Of a round trip's growth, this much may be the ends' waiting for a CPU.
const JITTER: Duration = Duration::from_millis(2);

pub(super) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Tolerant::new(now, mtu))
    }
}

#[derive(Clone)]
struct Tolerant {
    cubic: Cubic,
    mtu: u64,
    /// Bytes that may yet be lost by chance.
    excused: u64,
    /// The round trip has doubled, so that a loss is most likely the overflow of a queue.
    is_queueing: bool,
}

impl Tolerant {
    fn new(now: Instant, mtu: u16) -> Self {
        let mut config = CubicConfig::default();
        config.initial_window(INITIAL_WINDOW * u64::from(mtu));
        let cubic = Cubic::new(Arc::new(config), now, mtu);
        Self { cubic, mtu: mtu.into(), excused: EXCUSED_BURST * u64::from(mtu), is_queueing: false }
    }

    fn note_delivery(&mut self, bytes: u64, round_trip: Duration, shortest: Duration) {
        let most = (EXCUSED_BURST * self.mtu).max(self.window() / EXCUSED_ONE_IN);
        self.excused = most.min(self.excused + bytes.div_ceil(EXCUSED_ONE_IN));
        self.is_queueing = round_trip > 2 * shortest + JITTER;
    }
}

impl Controller for Tolerant {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.note_delivery(bytes, rtt.get(), rtt.min());
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
    }

    /// With no `lost` bytes, a router has marked a packet, which is never chance.
    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost: u64) {
        let is_chance = !is_persistent && !self.is_queueing && (1..=self.excused).contains(&lost);
        self.excused = self.excused.saturating_sub(lost);
        if !is_chance {
            self.cubic.on_congestion_event(now, sent, is_persistent, lost);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu.into();
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().max(SMALLEST_WINDOW * self.mtu)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the window shrinks on a path of 50 ms that loses `lost` bytes after every `delivered` packets.
    fn backs_off(round_trip_ms: u64, delivered: u64, lost: u64) -> bool {
        let now = Instant::now();
        let mut controller = Tolerant::new(now, 1200);
        for _ in 0..100 {
            controller.note_delivery(delivered * 1200, Duration::from_millis(round_trip_ms), Duration::from_millis(50));
            controller.on_congestion_event(now, now, false, lost);
        }
        controller.window() < controller.initial_window()
    }

    #[test]
    fn only_light_loss_on_a_path_without_a_queue_is_excused() {
        assert!(!backs_off(55, 100, 1200));
        assert!(backs_off(55, 20, 1200), "heavy loss");
        assert!(backs_off(55, 5000, 20 * 1200), "a burst");
        assert!(backs_off(120, 100, 1200), "a queue");
        assert!(backs_off(55, 100, 0), "a router's mark");
    }
}
