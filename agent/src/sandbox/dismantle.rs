//! Removes what a sandbox leaves once its processes have gone. Every step is safe to repeat.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::account::Account;
use super::{Entrance, Footprint};
use crate::sys::process::{self, Child};

/// Starts a child that ends with 0 if nothing is left. It takes the namespaces with it, and so unmounts.
pub(crate) fn start(footprint: &Footprint, entrance: Option<&Entrance>) -> io::Result<Child> {
    process::fork(None, &entrance.map(Entrance::namespace_fds).unwrap_or_default(), || {
        // A cgroup stays busy for a moment after its last process has left its list.
        let cgroup_gone = (0..12).any(|tries| {
            footprint.cgroup.remove().inspect_err(|_| std::thread::sleep(Duration::from_micros(250 << tries))).is_ok()
        });
        u8::from(!(remove_directory(&footprint.directory) && cgroup_gone))
    })
}

fn remove_directory(directory: &Path) -> bool {
    let own = rustix::process::geteuid().as_raw();
    // Once the directory has gone, anybody may put something of that name in its place.
    if !fs::symlink_metadata(directory).is_ok_and(|found| found.is_dir() && found.uid() == own) {
        return true;
    }
    for path in ["scratch", "tmp"].map(|name| directory.join(name)) {
        if fs::remove_dir(&path).is_err()
            && let Ok(found) = fs::symlink_metadata(&path)
        {
            let owner = Account { uid: found.uid(), gid: found.gid(), ..Account::default() };
            let _ = owner.run(&[], 0, || Ok(empty(&path)));
        }
    }
    // What the owner could not remove, such as a file that a setuid program made. This follows no link.
    fs::remove_dir_all(directory).is_ok()
}

/// chmod and rm cope with directories that are unreadable, or nested deeper than a path can name.
fn empty(path: &Path) -> Vec<u8> {
    for command in [["chmod", "-R", "u+rwX"], ["rm", "-rf", "--one-file-system"]] {
        let mut run = Command::new(command[0]);
        run.args(&command[1..]).arg(path).env_clear().env("PATH", "/usr/bin:/bin").current_dir("/");
        let _ = run.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status();
    }
    Vec::new()
}
