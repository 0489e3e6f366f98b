//! The open channels, by which what ssh sends finds its way to their tasks.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use berth_proto::wire::Size;
use russh::ChannelId;
use russh::server::Session;
use tokio::sync::mpsc;

/// What ssh may send ahead on a channel, as OpenSSH has it.
pub(super) const WINDOW: u32 = 2 << 20;
/// How much input may wait for one program before ssh is slowed.
const MOST_HELD: usize = 8 << 20;

pub(super) enum Order {
    Input(Vec<u8>),
    EndInput,
    Resize(Size),
    Signal(String),
    /// Nobody reads stdout any more.
    EndOutput,
}

/// A task's end of its entry. The orders end when the channel has been closed.
pub(super) struct Inbox {
    pub(super) orders: mpsc::UnboundedReceiver<Order>,
    /// Input that its program has not yet been given.
    pub(super) held: Arc<AtomicUsize>,
}

struct Entry {
    orders: mpsc::UnboundedSender<Order>,
    held: Arc<AtomicUsize>,
    is_login: bool,
}

#[derive(Clone, Default)]
pub(super) struct Table(Arc<Mutex<HashMap<ChannelId, Entry>>>);

impl Table {
    fn entries(&self) -> MutexGuard<'_, HashMap<ChannelId, Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn add(&self, id: ChannelId, is_login: bool) -> Inbox {
        let ((sender, orders), held, mut entries) = (mpsc::unbounded_channel(), Arc::default(), self.entries());
        entries.retain(|_, entry| entry.is_login || !entry.orders.is_closed());
        entries.insert(id, Entry { orders: sender, held: Arc::clone(&held), is_login });
        Inbox { orders, held }
    }

    pub(super) fn send(&self, id: ChannelId, order: Order) {
        let _ = self.entries().get(&id).map(|entry| entry.orders.send(order));
    }

    pub(super) fn remove(&self, id: ChannelId) {
        self.entries().remove(&id);
    }

    /// russh does not tell when a channel that the server closed has gone. Until then a login may be what ssh means.
    pub(super) fn forget_ended(&self, session: &Session) {
        self.entries().retain(|id, entry| !entry.orders.is_closed() || session.max_packet_size(id) > 0);
    }

    pub(super) fn clear(&self) {
        self.entries().clear();
    }

    pub(super) fn is_congested(&self) -> bool {
        self.entries().values().any(|entry| !entry.orders.is_closed() && entry.held.load(Ordering::Relaxed) > MOST_HELD)
    }

    /// `ssh HOST yes | head` ends only if the server obeys `eow@openssh.com`, of which russh tells only its log.
    pub(super) fn watch_for_closed_output(&self) {
        if log::set_logger(Box::leak(Box::new(self.clone()))).is_ok() {
            log::set_max_level(log::LevelFilter::Warn);
        }
    }
}

impl log::Log for Table {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.target().starts_with("russh::server")
    }

    /// The record names no channel. Among several none is guessed, since a wrong guess would end another program.
    fn log(&self, record: &log::Record<'_>) {
        if self.enabled(record.metadata()) && record.args().to_string() == "unknown channel request eow@openssh.com" {
            let entries = self.entries();
            if let [only] = entries.values().filter(|entry| entry.is_login).collect::<Vec<_>>()[..] {
                let _ = only.orders.send(Order::EndOutput);
            }
        }
    }

    fn flush(&self) {}
}
