//! All of the agent's `unsafe` code, behind safe functions. The keeper and the mux are single-threaded, which is what
//! makes `fork` sound here.
#![allow(unsafe_code)]

pub(crate) mod devices;
pub(crate) mod fd;
pub(crate) mod mapping;
pub(crate) mod pam;
pub(crate) mod process;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(crate) mod sigsys;

use std::io;

fn check(result: impl Into<i64>) -> io::Result<i32> {
    i32::try_from(result.into()).ok().filter(|&value| value >= 0).ok_or_else(io::Error::last_os_error)
}
