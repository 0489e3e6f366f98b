//! What a daemon tells systemd, by the protocol of sd_notify(3). Without a notify socket all of it does nothing.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix};
use tracing::warn;

/// What systemd sets for its own child alone.
pub const VARIABLES: [&str; 6] =
    ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"];
/// How long a full socket may hold up an event loop: for a message that will be repeated, and for one that will not.
pub const BRIEFLY: Duration = Duration::from_millis(20);
pub const PATIENTLY: Duration = Duration::from_secs(5);

pub struct Manager {
    socket: Option<(UnixDatagram, SocketAddrUnix)>,
    /// When the watchdog is to be fed next, and how often.
    watchdog: Option<(Instant, Duration)>,
}

pub fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok()?.parse().ok()
}

fn open() -> Option<(UnixDatagram, SocketAddrUnix)> {
    let name = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty())?;
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddrUnix::new_abstract_name(name),
        path => SocketAddrUnix::new(path),
    };
    Some((UnixDatagram::unbound().ok()?, address.ok()?))
}

impl Manager {
    pub fn find() -> Self {
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
        let limit = number("WATCHDOG_USEC").filter(|&limit| is_ours && limit > 0);
        Self { socket: open(), watchdog: limit.map(|limit| (Instant::now(), Duration::from_micros(limit / 4))) }
    }

    pub fn is_there(&self) -> bool {
        self.socket.is_some()
    }

    pub fn send(&self, text: &str, fd: Option<BorrowedFd<'_>>, patience: Duration) -> io::Result<()> {
        let Some((socket, address)) = &self.socket else { return Ok(()) };
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if fd.is_some() {
            control.push(SendAncillaryMessage::ScmRights(fd.as_slice()));
        }
        socket.set_write_timeout(Some(patience))?;
        let text = [IoSlice::new(text.as_bytes())];
        rustix::io::retry_on_intr(|| {
            rustix::net::sendmsg_addr(socket, address, &text, &mut control, SendFlags::NOSIGNAL)
        })?;
        Ok(())
    }

    fn tell(&self, text: &str) {
        if let Err(error) = self.send(text, None, PATIENTLY) {
            warn!(%error, "systemd_not_told");
        }
    }

    /// Also ends a reload, whatever came of it. `systemctl status` shows `status`.
    pub fn ready(&self, status: &str) {
        self.tell(&format!("READY=1\nSTATUS={}", status.replace('\n', " ")));
    }

    pub fn reloading(&self) {
        let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
        self.tell(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.tv_sec * 1_000_000 + now.tv_nsec / 1000));
    }

    pub fn stopping(&self) {
        self.tell("STOPPING=1");
    }

    pub fn next_feeding(&self) -> Option<Instant> {
        self.watchdog.map(|(at, _)| at)
    }

    /// Only an event loop calls this, so that one that hangs is noticed.
    pub fn feed_watchdog(&mut self) {
        if let Some((_, interval)) = self.watchdog.filter(|(at, _)| *at <= Instant::now()) {
            let _ = self.send("WATCHDOG=1", None, BRIEFLY);
            self.watchdog = Some((Instant::now() + interval, interval));
        }
    }
}
