//! A cluster from `berth up`, and a client that sends whatever it is told to.

mod client;
mod cluster;
mod viewer;

use std::time::{Duration, Instant};

pub(crate) use self::client::{Client, Stream};
pub(crate) use self::cluster::Cluster;
pub(crate) use self::viewer::{Viewer, task, terminal};

/// Only a test that has failed waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) async fn in_time<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("waited in vain for {what}"))
}

/// For what announces itself by no event.
pub(crate) async fn until_equal<T: PartialEq + std::fmt::Debug>(wanted: T, look: impl AsyncFn() -> T) {
    let began = Instant::now();
    loop {
        let found = look().await;
        if found == wanted {
            return;
        }
        assert!(began.elapsed() < PATIENCE, "it stays {found:?}, not {wanted:?}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
