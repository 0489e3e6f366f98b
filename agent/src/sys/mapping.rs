//! A shared mapping of a sealed memfd: some words, then bytes.

use std::io;
use std::os::fd::AsFd;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

use rustix::fs::SealFlags;
use rustix::mm::{MapFlags, ProtFlags};

pub(crate) const WORDS: usize = 128;
pub(crate) const HEADER: usize = WORDS * 8;

pub(crate) struct Mapping {
    start: NonNull<u8>,
    length: usize,
}

impl Mapping {
    pub(crate) fn new(memfd: impl AsFd) -> io::Result<Self> {
        let length = usize::try_from(rustix::fs::fstat(&memfd)?.st_size).unwrap_or(0);
        if length <= HEADER || !rustix::fs::fcntl_get_seals(&memfd)?.contains(SealFlags::SHRINK) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the address, so nothing is replaced.
        let start = unsafe { rustix::mm::mmap(std::ptr::null_mut(), length, access, MapFlags::SHARED, memfd, 0)? };
        Ok(Self { start: NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?, length })
    }

    pub(crate) fn words(&self) -> &[AtomicU64; WORDS] {
        // SAFETY: the mapping is page-aligned, longer than the header and cannot shrink; atomics may be shared.
        unsafe { self.start.cast().as_ref() }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the range is mapped, and only the one mux writes to it, through `bytes_mut`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().add(HEADER), self.length - HEADER) }
    }

    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `bytes`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr().add(HEADER), self.length - HEADER) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and no borrow of it outlives `self`.
        let _ = unsafe { rustix::mm::munmap(self.start.as_ptr().cast(), self.length) };
    }
}
