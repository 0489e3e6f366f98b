//! Logins from outside. Each counts as a program while it lasts, but how it ends is never how its session ends.

use berth_proto::units::Time;
use berth_proto::wire::SandboxKey;

use super::{Registry, Step};

impl Registry {
    /// The sandbox stops now only if its last program has ended earlier, and this login alone kept it.
    pub fn logged_out(&mut self, key: SandboxKey, now: Time) {
        self.update(key, |entry, _| {
            entry.active = entry.active.saturating_sub(1);
            entry.lingering = entry.step == Step::Ready && entry.was_hung_up && entry.active == 0 && !entry.detached;
        });
        self.stop_if_unused(key, now);
    }
}
