//! Removes what a sandbox leaves once its processes have gone. Every step is safe to repeat.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::account::Account;
use super::{Entrance, Footprint, OWNED, porter};
use crate::sys::process::{self, Child};

/// The child has removed no file, because a porter has some to see to first.
pub(crate) const UNSAVED: u8 = 2;

/// Starts a child that ends with 0 if nothing is left. It takes the namespaces with it, and so unmounts.
pub(crate) fn start(footprint: &Footprint, entrance: Option<&Entrance>, is_saved: bool) -> io::Result<Child> {
    process::fork(None, &entrance.map(Entrance::namespace_fds).unwrap_or_default(), || {
        // A cgroup stays busy for a moment after its last process has left its list.
        let cgroup_gone = (0..12).any(|tries| {
            footprint.cgroup.remove().inspect_err(|_| std::thread::sleep(Duration::from_micros(250 << tries))).is_ok()
        });
        if !is_saved && is_own(&footprint.directory) && porter::has_salvage(&footprint.directory) {
            return UNSAVED;
        }
        u8::from(!(remove_directory(&footprint.directory) && cgroup_gone))
    })
}

/// Once the directory has gone, anybody may put something of that name in its place.
fn is_own(directory: &Path) -> bool {
    fs::symlink_metadata(directory)
        .is_ok_and(|found| found.is_dir() && found.uid() == rustix::process::geteuid().as_raw())
}

fn remove_directory(directory: &Path) -> bool {
    if !is_own(directory) {
        return true;
    }
    for path in OWNED.map(|(name, _)| directory.join(name)) {
        if fs::remove_dir(&path).is_err()
            && let Some(owner) = Account::owning(&path)
        {
            let _ = owner.run(&[], 0, || {
                empty(&path);
                Ok(Vec::new())
            });
        }
    }
    // What the owner could not remove, such as a file that a setuid program made. This follows no link.
    fs::remove_dir_all(directory).is_ok()
}

/// One of the system's own programs, with nothing inherited.
pub(super) fn tool(name: &str) -> Command {
    let mut command = Command::new(name);
    command.env_clear().env("PATH", "/usr/bin:/bin").current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

/// chmod and find cope with directories that are unreadable, or nested deeper than a path can name.
pub(super) fn empty(path: &Path) {
    let _ = tool("chmod").args(["-R", "u+rwX"]).arg(path).status();
    let _ = tool("find").arg(path).args(["-xdev", "-mindepth", "1", "-delete"]).status();
}
