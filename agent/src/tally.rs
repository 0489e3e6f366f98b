//! Counts the bytes of the mux's reads and writes as the kernel does in /proc/PID/io.
//!
//! SIGKILL can land after a read or write and before its length is stored. The kernel's count outlives the process, so
//! the difference between it and the count noted before the call is that length. It costs no system call per chunk.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::io::Result;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub(crate) read: u64,
    pub(crate) written: u64,
}

impl Counts {
    /// The counts in an open /proc/PID/io, and the length of the read that got them.
    pub(crate) fn load(io: &File) -> Option<(Self, usize)> {
        let mut text = [0; 256];
        let length = io.read_at(&mut text, 0).ok()?;
        let text = str::from_utf8(&text[..length]).ok()?;
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name)?.parse().ok());
        Some((Self { read: field("rchar: ")?, written: field("wchar: ")? }, length))
    }
}

/// Every read(2) and write(2) of the mux goes through this, or is followed by `calibrate`. Sockets use recv and send,
/// which the kernel does not count.
pub(crate) struct Tally {
    io: Option<File>,
    /// Without the log's writes.
    counts: Counts,
}

impl Tally {
    pub(crate) fn new() -> Self {
        let mut tally = Self { io: File::open("/proc/self/io").ok(), counts: Counts::default() };
        tally.calibrate();
        tally
    }

    pub(crate) fn calibrate(&mut self) {
        if let Some((Counts { read, written }, length)) = self.io.as_ref().and_then(Counts::load) {
            let written = written.wrapping_sub(berth_proto::log::bytes_written());
            self.counts = Counts { read: read + length as u64, written };
        }
    }

    pub(crate) fn counts(&self) -> Counts {
        Counts { written: self.counts.written.wrapping_add(berth_proto::log::bytes_written()), ..self.counts }
    }

    pub(crate) fn read(&mut self, fd: impl AsFd, buffer: &mut [u8]) -> Result<usize> {
        rustix::io::read(fd, buffer).inspect(|&length| self.counts.read += length as u64)
    }

    pub(crate) fn write(&mut self, fd: impl AsFd, bytes: &[u8]) -> Result<usize> {
        rustix::io::write(fd, bytes)
            .inspect(|&length| self.counts.written = self.counts.written.wrapping_add(length as u64))
    }
}
