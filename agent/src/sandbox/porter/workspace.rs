//! Packs and unpacks a workspace, as its owner. The system's GNU tar does the work: it keeps modes, links of both
//! kinds, times and holes, and unpacks nothing outside its directory.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use berth_proto::wire::Error;
use berth_proto::wire::parcel::Kind;
use rustix::fs::MemfdFlags;

use super::line::{Line, failed};
use crate::sandbox::dismantle::{empty, tool};

struct Tar {
    child: Child,
    complaints: File,
}

fn memfd() -> Result<File, Error> {
    rustix::fs::memfd_create("berth-tar", MemfdFlags::CLOEXEC).map(File::from).map_err(failed)
}

impl Tar {
    fn start(directory: &Path, adjust: impl FnOnce(&mut Command) -> &mut Command) -> Result<Self, Error> {
        let (mut command, complaints) = (tool("tar"), memfd()?);
        command
            .args(["--file=-", "--numeric-owner"])
            .current_dir(directory)
            .stderr(complaints.try_clone().map_err(failed)?);
        let child = adjust(&mut command).spawn().map_err(|why| failed(format!("cannot run tar on the node: {why}")))?;
        Ok(Self { child, complaints })
    }

    /// The exit code 1 only says that a file changed while it was read.
    fn finish(mut self) -> Result<(), Error> {
        if matches!(self.child.wait().map_err(failed)?.code(), Some(0 | 1)) {
            return Ok(());
        }
        let mut said = Vec::new();
        self.complaints.rewind().and_then(|()| self.complaints.take(500).read_to_end(&mut said)).map_err(failed)?;
        Err(failed(String::from_utf8_lossy(&said).lines().next().unwrap_or("tar was killed")))
    }
}

/// The paths that match, each with a NUL after it.
fn list(directory: &Path, patterns: &[String]) -> Result<File, Error> {
    std::env::set_current_dir(directory).map_err(failed)?;
    let mut list = memfd()?;
    for pattern in patterns {
        for path in glob::glob(pattern).map_err(failed)?.flatten() {
            list.write_all(&[path.as_os_str().as_bytes(), b"\0"].concat()).map_err(failed)?;
        }
    }
    list.write_all(if patterns.is_empty() { b".\0" } else { b"" }).and_then(|()| list.rewind()).map_err(failed)?;
    Ok(list)
}

pub(super) fn pack(line: &Line, directory: &Path, patterns: &[String]) -> Result<(), Error> {
    // What its own owner may not read would be lost; it comes back readable instead.
    let unreadable =
        ["-xdev", "!", "-type", "l", "(", "!", "-perm", "-u+r", "-o", "-type", "d", "!", "-perm", "-u+x", ")"];
    let _ = tool("find").arg(directory).args(unreadable).args(["-exec", "chmod", "u+rX", "{}", ";"]).status();
    let list = list(directory, patterns)?;
    // The controller reads evidence itself, and knows neither holes nor a file that only names another.
    let form: &[&str] =
        if patterns.is_empty() { &["--format=posix", "--sparse"] } else { &["--format=gnu", "--hard-dereference"] };
    let mut tar = Tar::start(directory, |tar| {
        tar.args(["--create", "--warning=none"])
            .args(form)
            .args(["--null", "--files-from=-"])
            .stdin(list)
            .stdout(Stdio::piped())
    })?;
    tar.child.stdout.take().map_or(Ok(()), |archive| line.send_all(archive))?;
    tar.finish()?;
    line.finish()
}

/// The controller sends `Done` only if the archive had its hash.
pub(super) fn unpack(line: &Line, directory: &Path) -> Result<(), Error> {
    empty(directory);
    let options = ["--extract", "--same-permissions", "--no-same-owner", "--warning=none"];
    let mut tar = Tar::start(directory, |tar| tar.args(options).stdin(Stdio::piped()))?;
    let mut input = tar.child.stdin.take();
    let received = loop {
        match line.receive() {
            // If tar has given up, the rest is still read: a wrong hash is the better explanation.
            Ok(Kind::Data(data)) => drop(input.take_if(|input| input.write_all(&data).is_err())),
            other => break other,
        }
    };
    drop(input);
    let unpacked = tar.finish();
    received.and(unpacked)
}
