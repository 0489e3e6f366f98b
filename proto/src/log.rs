//! The daemons' logs, on standard error. A line that a full pipe or socket cannot take is dropped, never waited for.

use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::fs::{FileType, Mode, OFlags};
use rustix::net::SendFlags;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

static WRITTEN: AtomicU64 = AtomicU64::new(0);

/// Bytes that the log has passed to write(2), for the mux, which accounts for every one.
pub fn bytes_written() -> u64 {
    WRITTEN.load(Relaxed)
}

/// Starts logging at the level in `BERTH_LOG`.
pub fn start() {
    let level = std::env::var("BERTH_LOG").ok().and_then(|name| name.parse().ok()).unwrap_or(LevelFilter::INFO);
    let filter = Targets::new().with_target("berth", level).with_default(LevelFilter::ERROR);
    let sink = std::sync::Arc::new(Sink::open());
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(sink);
    let _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
}

enum Sink {
    File,
    Socket,
    /// Opened anew, since O_NONBLOCK on the inherited descriptor would reach whoever shares it.
    Reopened(OwnedFd),
    /// A pipe or terminal that could not be opened anew.
    Shared,
}

impl Sink {
    fn open() -> Self {
        match rustix::fs::fstat(io::stderr()).map(|stat| FileType::from_raw_mode(stat.st_mode)) {
            Ok(FileType::Socket) => Self::Socket,
            Ok(FileType::Fifo | FileType::CharacterDevice) => {
                let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC | OFlags::NOCTTY;
                rustix::fs::open("/proc/self/fd/2", flags, Mode::empty()).map_or(Self::Shared, Self::Reopened)
            }
            _ => Self::File,
        }
    }
}

fn has_room(fd: impl AsFd) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    poll(&mut [PollFd::new(&fd, PollFlags::OUT)], Some(&Timespec::default())) == Ok(1)
}

impl Write for &Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let stderr = rustix::stdio::stderr();
        let written = match self {
            Sink::Socket => rustix::net::send(stderr, line, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).map(|_| 0),
            Sink::File => rustix::io::write(stderr, line),
            Sink::Reopened(fd) => rustix::io::write(fd, line),
            Sink::Shared if has_room(stderr) => rustix::io::write(stderr, &line[..line.len().min(4096)]),
            Sink::Shared => Ok(0),
        };
        WRITTEN.fetch_add(written.unwrap_or(0) as u64, Relaxed);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
