//! Standard input and output without blocking, and without a thread. O_NONBLOCK on the inherited descriptors would
//! reach every process that shares them, so terminals and pipes are opened anew.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use bytes::{Buf, Bytes};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::timeout;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// A file, or a descriptor of our own that does not block.
    Plain,
    Socket,
    /// A pipe or terminal that another user owns, as after su. It is asked before each small read or write.
    Shared,
}

struct Port {
    fd: OwnedFd,
    kind: Kind,
    interest: Interest,
    /// Made when it is first needed: a terminal that is watched for room wakes the loop after every write.
    watch: Option<AsyncFd<OwnedFd>>,
}

impl Port {
    fn open(inherited: BorrowedFd<'_>, access: OFlags, interest: Interest) -> io::Result<Self> {
        let (flags, is_terminal) =
            (access | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC, rustix::termios::isatty(inherited));
        let reopen = |path: &str| rustix::fs::open(path, flags, Mode::empty()).ok();
        let is_controlling = || rustix::termios::tcgetsid(inherited).is_ok();
        let (own, kind) = match FileType::from_raw_mode(rustix::fs::fstat(inherited)?.st_mode) {
            FileType::Socket => (None, Kind::Socket),
            kind if kind == FileType::Fifo || is_terminal => {
                let own = reopen(&format!("/proc/self/fd/{}", inherited.as_raw_fd()))
                    .or_else(|| reopen("/dev/tty").filter(|_| is_controlling()));
                own.map_or((None, Kind::Shared), |own| (Some(own), Kind::Plain))
            }
            _ => (None, Kind::Plain),
        };
        Ok(Self { fd: own.map_or_else(|| inherited.try_clone_to_owned(), Ok)?, kind, interest, watch: None })
    }

    fn check_ready(&self, flags: PollFlags) -> rustix::io::Result<()> {
        let is_ready = self.kind != Kind::Shared
            || rustix::event::poll(&mut [PollFd::new(&self.fd, flags)], Some(&Timespec::default()))? > 0;
        if is_ready { Ok(()) } else { Err(Errno::AGAIN) }
    }

    /// Waits for the next change. The caller must have seen the descriptor to be empty or full.
    #[allow(
        deprecated,
        reason = "its successor is unsafe only for types that, unlike OwnedFd, can change their descriptor"
    )]
    async fn changed(&mut self) -> io::Result<()> {
        let watch = match &mut self.watch {
            Some(watch) => watch,
            none => none.insert(AsyncFd::with_interest(self.fd.try_clone()?, self.interest)?),
        };
        watch.ready(self.interest | Interest::ERROR).await?.clear_ready();
        Ok(())
    }
}

pub(super) struct Input {
    port: Port,
    buffer: Vec<u8>,
    /// In raw mode a short read has emptied the terminal, which saves a system call on each keystroke.
    is_raw: bool,
    is_terminal: bool,
    is_empty: bool,
}

impl Input {
    pub(super) fn open(is_raw: bool) -> io::Result<Self> {
        let port = Port::open(rustix::stdio::stdin(), OFlags::RDONLY, Interest::READABLE)?;
        let is_terminal = rustix::termios::isatty(&port.fd);
        Ok(Self { port, buffer: vec![0; berth_proto::wire::CHUNK], is_raw, is_terminal, is_empty: false })
    }

    /// Empty at the end of input. Nothing is lost if the future is dropped.
    pub(super) async fn read(&mut self) -> &[u8] {
        let length = loop {
            if self.is_empty && self.port.changed().await.is_err() {
                break 0;
            }
            // A background job that read its terminal would be stopped, though its program may want no input at all.
            if self.is_terminal
                && !self.is_raw
                && rustix::termios::tcgetpgrp(&self.port.fd).is_ok_and(|group| group != rustix::process::getpgrp())
            {
                self.is_empty = true;
                continue;
            }
            let read = self.port.check_ready(PollFlags::IN).and_then(|()| match self.port.kind {
                Kind::Socket => rustix::net::recv(&self.port.fd, &mut self.buffer[..], RecvFlags::DONTWAIT)
                    .map(|(length, _)| length),
                _ => rustix::io::read(&self.port.fd, &mut self.buffer[..]),
            });
            self.is_empty = read == Err(Errno::AGAIN) || self.is_raw && read.is_ok_and(|length| length < 1024);
            if read != Err(Errno::AGAIN) && read != Err(Errno::INTR) {
                break read.unwrap_or(0);
            }
        };
        &self.buffer[..length]
    }
}

/// Output, with what it has not yet taken.
pub(super) struct Output {
    port: Port,
    backlog: VecDeque<Bytes>,
    length: usize,
}

impl Output {
    pub(super) fn open(inherited: BorrowedFd<'_>) -> io::Result<Self> {
        Ok(Self {
            port: Port::open(inherited, OFlags::WRONLY, Interest::WRITABLE)?,
            backlog: VecDeque::new(),
            length: 0,
        })
    }

    pub(super) fn is_terminal(&self) -> bool {
        rustix::termios::isatty(self.port.fd.as_fd())
    }

    pub(super) fn backlog(&self) -> usize {
        self.length
    }

    /// Writes at once, as far as there is room.
    pub(super) fn write(&mut self, bytes: impl Into<Bytes>) -> io::Result<()> {
        let (bytes, was_empty) = (bytes.into(), self.backlog.is_empty());
        self.length += bytes.len();
        self.backlog.extend((!bytes.is_empty()).then_some(bytes));
        if was_empty { self.write_backlog() } else { Ok(()) }
    }

    fn write_backlog(&mut self) -> io::Result<()> {
        while let Some(front) = self.backlog.front_mut() {
            let written = self.port.check_ready(PollFlags::OUT).and_then(|()| match self.port.kind {
                Kind::Plain => rustix::io::write(&self.port.fd, front),
                Kind::Socket => rustix::net::send(&self.port.fd, front, SendFlags::DONTWAIT | SendFlags::NOSIGNAL),
                Kind::Shared => rustix::io::write(&self.port.fd, &front[..front.len().min(4096)]),
            });
            match written {
                Ok(written) => {
                    front.advance(written);
                    self.length -= written;
                    self.backlog.pop_front_if(|front| front.is_empty());
                }
                Err(Errno::AGAIN) => break,
                Err(Errno::INTR) => {}
                Err(error) => {
                    self.discard();
                    return Err(error.into());
                }
            }
        }
        Ok(())
    }

    /// Waits for room and writes more of the backlog. With none, it waits for ever.
    pub(super) async fn progress(&mut self) -> io::Result<()> {
        if self.backlog.is_empty() {
            return std::future::pending().await;
        }
        self.port.changed().await?;
        self.write_backlog()
    }

    /// Writes the backlog, unless that fails or makes no progress for `patience`.
    pub(super) async fn drain(&mut self, patience: Duration) {
        while self.backlog() > 0 && matches!(timeout(patience, self.progress()).await, Ok(Ok(()))) {}
    }

    fn discard(&mut self) {
        self.backlog.clear();
        self.length = 0;
    }
}
