//! A long wire between two TUN devices. It sees IP packets after segmentation, so it treats TCP and UDP alike.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{FromRawFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use crate::reports;

/// Far more than any window holds, so that the only loss is the one asked for.
const MOST_IN_FLIGHT: usize = 1 << 16;

static CARRIED: AtomicU64 = AtomicU64::new(0);
static LOST: AtomicU64 = AtomicU64::new(0);
static LARGEST: AtomicU64 = AtomicU64::new(0);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The inherited descriptor of one device
    near: RawFd,
    /// That of the other
    far: RawFd,
    /// Each way
    #[arg(long)]
    delay_us: u64,
    /// The chance that a packet is lost, each way
    #[arg(long)]
    loss: f64,
}

pub(crate) async fn run(Options { near, far, delay_us, loss }: Options) -> Result<()> {
    ensure!(near != far, "a line has two ends");
    let (near, far, delay) = (Arc::new(inherit(near)?), Arc::new(inherit(far)?), Duration::from_micros(delay_us));
    for (from, to) in [(near.clone(), far.clone()), (far, near)] {
        let (sender, receiver) = mpsc::sync_channel(MOST_IN_FLIGHT);
        thread::spawn(move || take(&from, &sender, delay, loss));
        thread::spawn(move || deliver(&to, receiver));
    }
    reports::serve(
        || json!({"carried": CARRIED.load(Relaxed), "lost": LOST.load(Relaxed), "largest": LARGEST.load(Relaxed)}),
    )
    .await;
    Ok(())
}

#[allow(unsafe_code, reason = "opening a TUN device again through /proc gives a new one")]
fn inherit(descriptor: RawFd) -> Result<File> {
    let target = std::fs::read_link(format!("/proc/self/fd/{descriptor}"))?;
    ensure!(target.ends_with("net/tun"), "descriptor {descriptor} is no TUN device");
    // SAFETY: it is open, and this program opens no TUN device itself, so nothing else here owns it.
    Ok(unsafe { File::from_raw_fd(descriptor) })
}

fn take(mut device: &File, line: &mpsc::SyncSender<(Instant, Vec<u8>)>, delay: Duration, loss: f64) -> io::Result<()> {
    let mut packet = vec![0; 1 << 16];
    loop {
        let length = device.read(&mut packet)?;
        LARGEST.fetch_max(length as u64, Relaxed);
        let is_lost =
            fastrand::f64() < loss || line.try_send((Instant::now() + delay, packet[..length].into())).is_err();
        if is_lost { &LOST } else { &CARRIED }.fetch_add(1, Relaxed);
    }
}

fn deliver(mut device: &File, line: mpsc::Receiver<(Instant, Vec<u8>)>) {
    for (due, packet) in line {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        if device.write(&packet).is_err() {
            LOST.fetch_add(1, Relaxed);
        }
    }
}
