//! Lets a viewer's newest WebSocket end the one before it. The controller resumes on behalf of plain sockets, so after
//! a reload or a dead link two of them would else take the same seat from each other for ever.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use berth_proto::wire::Open;
use tokio::sync::watch;

/// By session and viewer.
#[derive(Clone, Default)]
pub(super) struct Turns(Arc<Mutex<HashMap<Key, watch::Sender<()>>>>);

type Key = (u64, u64);

pub(super) struct Turn {
    turns: Turns,
    key: Key,
    receiver: watch::Receiver<()>,
}

impl Turns {
    pub(super) fn take(&self, open: &Open) -> Turn {
        let (key, (sender, receiver)) = ((open.session, open.viewer), watch::channel(()));
        self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(key, sender);
        Turn { turns: self.clone(), key, receiver }
    }
}

impl Turn {
    pub(super) async fn until_over(&mut self) {
        let _ = self.receiver.changed().await;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut turns = self.turns.0.lock().unwrap_or_else(PoisonError::into_inner);
        if self.receiver.has_changed().is_ok() {
            turns.remove(&self.key);
        }
    }
}
