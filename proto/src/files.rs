//! The files that berth keeps for itself: where they go, and how they are written.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::fs::{FlockOperation, Mode, OFlags, fcntl_lock};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub const SYSTEM_HOME: &str = "/var/lib/berth";
/// In the controller's state directory.
pub const LOGIN_SOCKET: &str = "controller.sock";

/// `berth` in an XDG directory, such as `XDG_STATE_HOME` with the fallback `.local/state`.
pub fn xdg(variable: &str, fallback: &str) -> Result<PathBuf> {
    let set = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = set.or_else(|| Some(std::env::home_dir()?.join(fallback)));
    Ok(base.context("there is no home directory: set HOME or BERTH_HOME")?.join("berth"))
}

pub fn home() -> Result<PathBuf> {
    match std::env::var_os("BERTH_HOME").filter(|home| !home.is_empty()) {
        Some(home) => Ok(std::path::absolute(home)?),
        None => xdg("XDG_STATE_HOME", ".local/state"),
    }
}

/// Where the daemons keep their state unless told otherwise: the controller in it, the agent in `agent` below it.
pub fn daemon_home() -> Result<PathBuf> {
    let is_system = rustix::process::geteuid().is_root() && std::env::var_os("BERTH_HOME").is_none();
    if is_system { Ok(SYSTEM_HOME.into()) } else { home() }
}

/// Makes a directory that others can pass through, to reach the controller's socket, but cannot list. Every file in it
/// is its owner's alone.
pub fn make_dir(path: &Path) -> Result<()> {
    let made = fs::DirBuilder::new().recursive(true).mode(0o711).create(path);
    made.with_context(|| format!("cannot make the directory {}", path.display()))
}

/// Opens a file for appending, making it private if it is new.
pub fn open_private(path: &Path) -> Result<File> {
    let opened = File::options().append(true).create(true).mode(0o600).open(path);
    opened.with_context(|| format!("cannot open {}", path.display()))
}

/// Holds a daemon's state directory until the process ends. Children do not inherit it.
pub fn lock(state_dir: &Path, daemon: &str) -> Result<File> {
    make_dir(state_dir)?;
    let file = open_private(&state_dir.join("lock"))?;
    if fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive).is_err() {
        bail!("another {daemon} is using {}: stop it, or give this one its own --state-dir", state_dir.display());
    }
    Ok(file)
}

/// The process that holds a state directory, as the kernel knows it now: no stale pid file can lie here.
pub fn lock_holder(state_dir: &Path) -> Option<rustix::process::Pid> {
    let file = File::open(state_dir.join("lock")).ok()?;
    rustix::process::fcntl_getlk(file, &rustix::process::FlockType::WriteLock.into()).ok()??.pid
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    content: T,
}

pub fn to_versioned(version: u32, content: &impl Serialize) -> Result<Vec<u8>> {
    Ok(serde_json::to_vec(&Versioned { version, content })?)
}

pub fn from_versioned<T: DeserializeOwned>(known: u32, bytes: &[u8]) -> Result<T> {
    let Versioned::<serde::de::IgnoredAny> { version, .. } = serde_json::from_slice(bytes)?;
    if version > known {
        bail!("it has format version {version}, and this berth knows up to {known}: upgrade berth");
    }
    Ok(serde_json::from_slice::<Versioned<T>>(bytes)?.content)
}

/// Replaces a private file in one step, durably.
pub fn save(path: &Path, version: u32, content: &impl Serialize) -> Result<()> {
    let bytes = to_versioned(version, content)?;
    let draft = path.with_extension(format!("{}.new", std::process::id()));
    let write = || -> io::Result<()> {
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(&bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub fn load<T: DeserializeOwned>(path: &Path, known: u32) -> Result<Option<T>> {
    let loaded = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(Into::into).and_then(|bytes| from_versioned(known, &bytes)),
    };
    loaded.map(Some).with_context(|| format!("cannot read {}", path.display()))
}

/// Calls `bind` or `connect` with a short name for `path`, since a socket's address holds only 107 bytes.
pub fn at_socket<T>(path: &Path, action: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return action(path) };
    let parent = rustix::fs::open(Path::new(".").join(parent), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    action(&Path::new(&format!("/proc/self/fd/{}", parent.as_raw_fd())).join(name))
}

/// Raises the limit on descriptors as far as it goes, and returns what it was.
pub fn raise_descriptor_limit() -> rustix::process::Rlimit {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let before = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: before.maximum, ..before });
    before
}
