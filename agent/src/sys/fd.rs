//! Descriptors that pass to another program.

use std::cell::RefCell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::rc::Rc;

use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A descriptor of the keeper's. Serializing one writes its number and lets it survive `exec`; deserializing claims it.
#[derive(Clone, Debug)]
pub(crate) struct Fd(Rc<OwnedFd>);

thread_local! {
    /// Set during `listing`.
    static LISTED: RefCell<Option<Vec<Fd>>> = const { RefCell::new(None) };
}

impl Fd {
    pub(crate) fn new(fd: impl Into<OwnedFd>) -> Self {
        Self(Rc::new(fd.into()))
    }
}

impl AsFd for Fd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Serialize for Fd {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if LISTED.with_borrow_mut(|listed| listed.as_mut().map(|listed| listed.push(self.clone()))).is_some() {
            return serializer.serialize_i32(self.0.as_raw_fd());
        }
        serializer.serialize_i32(bequeath(self).map_err(serde::ser::Error::custom)?)
    }
}

impl<'de> Deserialize<'de> for Fd {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        inherit(RawFd::deserialize(deserializer)?).map(Self::new).map_err(serde::de::Error::custom)
    }
}

/// Returns every `Fd` that `serialize` writes, and leaves them close-on-exec.
pub(crate) fn listing<T>(serialize: impl FnOnce() -> T) -> (T, Vec<Fd>) {
    LISTED.set(Some(Vec::new()));
    (serialize(), LISTED.take().unwrap_or_default())
}

/// Moves each descriptor to its number, which nothing else may have, and leaves it there for `inherit`.
pub(crate) fn renumber(fds: Vec<(RawFd, OwnedFd)>) -> io::Result<()> {
    let above = fds.iter().map(|(number, fd)| fd.as_raw_fd().max(*number)).max().unwrap_or(0).saturating_add(1);
    let aside = fds.into_iter().map(|(number, fd)| Ok((number, fcntl_dupfd_cloexec(fd, above)?)));
    for (number, fd) in aside.collect::<io::Result<Vec<_>>>()? {
        let moved = fcntl_dupfd_cloexec(fd, number)?;
        if bequeath(&moved)? != number {
            return Err(io::Error::other(format!("descriptor {number} is taken")));
        }
        let _ = moved.into_raw_fd();
    }
    Ok(())
}

/// Lets a descriptor survive `exec`, and returns its number.
pub(crate) fn bequeath(fd: impl AsFd) -> io::Result<RawFd> {
    fcntl_setfd(&fd, FdFlags::empty())?;
    Ok(fd.as_fd().as_raw_fd())
}

/// Claims a descriptor that the program before `exec` left open.
pub(crate) fn inherit(number: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: F_GETFD touches no memory.
    let flags = super::check(unsafe { libc::fcntl(number, libc::F_GETFD) })?;
    if number <= 2 || flags & libc::FD_CLOEXEC != 0 {
        return Err(io::Error::other(format!("descriptor {number} was not handed over")));
    }
    // SAFETY: it is open, and nothing owns it: all that this program opens or claims is close-on-exec.
    let fd = unsafe { OwnedFd::from_raw_fd(number) };
    fcntl_setfd(&fd, FdFlags::CLOEXEC)?;
    Ok(fd)
}

/// A path that opens the same file as `fd`.
pub(crate) fn path_of(fd: impl AsFd) -> String {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd())
}
