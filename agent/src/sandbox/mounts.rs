//! The mounts of a sandbox. Everything here runs in the builder, after it has made its own mount namespace.

use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use rustix::mount::{self, MountFlags, MountPropagationFlags, MoveMountFlags, UnmountFlags};

use crate::sys::process::Namespace;

/// Makes a mount namespace into which the host's mounts flow, and from which none flows out.
pub(super) fn enter_namespace() -> Result<()> {
    Namespace::Mnt.unshare().context("cannot make a mount namespace")?;
    Ok(mount::mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?)
}

pub(super) fn make_temporaries_private(directory: &Path) -> Result<()> {
    mount::mount_bind(directory.join("tmp"), "/tmp").context("cannot mount a private /tmp")?;
    if Path::new("/dev/shm").is_dir() {
        let flags = MountFlags::NOSUID | MountFlags::NODEV;
        mount::mount("shm", "/dev/shm", "tmpfs", flags, c"mode=1777").context("cannot mount a private /dev/shm")?;
    }
    Ok(())
}

/// Shows the workspace at the same path in every sandbox, so that what names it, as a virtual environment does, still
/// works after a pause. The empty mount point stays on the host: removing it would detach others' workspaces.
pub(super) fn fix_workspace(directory: &Path) -> Result<&'static str> {
    const POINT: &str = "/run/berth-workspace";
    fs::create_dir_all(POINT)?;
    mount::mount_bind(directory.join("workspace"), POINT)?;
    Ok(POINT)
}

/// Puts `first` before the host's entries in /etc/hosts.
pub(super) fn prepend_hosts(directory: &Path, first: &str) -> Result<()> {
    let hosts = directory.join("hosts");
    fs::write(&hosts, [first.as_bytes(), &fs::read("/etc/hosts").unwrap_or_default()].concat())?;
    mount::mount_bind(hosts, "/etc/hosts").context("cannot mount the session's /etc/hosts")
}

fn open_directory(path: &Path) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    rustix::fs::openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)
}

/// Attaches a detached mount at `point`, following no symlink. A missing `point` is made without a trace on the host.
pub(super) fn attach(mount: impl AsFd, point: &Path, directory: &Path) -> Result<()> {
    if open_directory(point).err() == Some(Errno::NOENT) {
        let parent = point.ancestors().find(|parent| open_directory(parent).is_ok()).context("/ cannot be opened")?;
        replace_with_copy(parent, &directory.join("stage"))?;
        fs::create_dir_all(point)?;
    }
    let target = open_directory(point).map_err(|error| match error {
        Errno::LOOP => anyhow::anyhow!("it leads through a symbolic link"),
        other => other.into(),
    })?;
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    Ok(mount::move_mount(mount, "", target, "", flags)?)
}

/// Covers `parent` with a tmpfs into which each of its entries is bound, so that new ones can be added.
fn replace_with_copy(parent: &Path, stage: &Path) -> Result<()> {
    fs::create_dir_all(stage)?;
    mount::mount("berth", stage, "tmpfs", MountFlags::NOSUID | MountFlags::NODEV, c"mode=755")?;
    // The stage lies below one of the entries, and must not be copied into itself.
    mount::mount_change(stage, MountPropagationFlags::UNBINDABLE)?;
    for entry in fs::read_dir(parent)? {
        let entry = entry?;
        let (original, copy, kind) = (entry.path(), stage.join(entry.file_name()), entry.file_type()?);
        if kind.is_symlink() {
            std::os::unix::fs::symlink(fs::read_link(&original)?, &copy)?;
            continue;
        }
        if kind.is_dir() {
            fs::create_dir(&copy)?
        } else {
            drop(File::create(&copy)?)
        }
        mount::mount_bind_recursive(&original, &copy).with_context(|| format!("cannot bind {}", original.display()))?;
    }
    mount::mount_change(stage, MountPropagationFlags::PRIVATE)?;
    if parent != Path::new("/") {
        return Ok(mount::mount_move(stage, parent)?);
    }
    std::env::set_current_dir(stage)?;
    rustix::process::pivot_root(".", ".")?;
    mount::unmount(".", UnmountFlags::DETACH)?;
    Ok(std::env::set_current_dir("/")?)
}

/// Makes the sandbox's directory. Its name cannot be guessed, so nobody can have laid a link there first.
pub(super) fn make_directory(directory: &Path, uid: u32, gid: u32) -> Result<()> {
    let make = |path: PathBuf, mode, owned: bool| {
        fs::create_dir(&path)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(mode))?;
        std::os::unix::fs::chown(path, owned.then_some(uid), owned.then_some(gid))
    };
    let made = make(directory.into(), 0o711, false);
    made.and_then(|()| super::OWNED.iter().try_for_each(|&(name, mode)| make(directory.join(name), mode, true)))
        .with_context(|| format!("cannot make {}", directory.display()))
}
