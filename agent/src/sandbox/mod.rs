//! What a session is on one node, and the steps that build, enter and dismantle it. All that can hang runs in a child
//! of the keeper.

pub(crate) mod account;
pub(crate) mod build;
pub(crate) mod builtin;
pub(crate) mod cgroup;
pub(crate) mod dismantle;
mod environment;
pub(crate) mod images;
mod login;
pub(crate) mod members;
mod mounts;
pub(crate) mod porter;
pub(crate) mod program;
mod pump;
mod shepherd;
mod signature;
mod slurm_job;
mod ssh_commands;

use std::collections::BTreeMap;
use std::path::PathBuf;

use berth_proto::wire::SandboxKey;
use serde::{Deserialize, Serialize};

use crate::sys::fd::Fd;
use crate::sys::process::Namespace;

/// The owner's directories in a sandbox's own, with their modes.
const OWNED: [(&str, u32); 4] = [("scratch", 0o700), ("tmp", 0o1700), ("outputs", 0o700), ("workspace", 0o700)];

/// All that a sandbox leaves on the node, and so all that a later keeper needs to clean it up.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Footprint {
    pub(crate) key: SandboxKey,
    /// Holds `OWNED` and the socket.
    pub(crate) directory: PathBuf,
    pub(crate) cgroup: cgroup::Cgroup,
}

/// What a program needs to enter a sandbox.
#[derive(Serialize, Deserialize)]
pub(crate) struct Entrance {
    pub(crate) account: account::Account,
    variables: BTreeMap<String, String>,
    directory: String,
    #[serde(default)]
    login: Option<login::Login>,
    /// Those of the Slurm job that it is in.
    #[serde(default)]
    cgroups: Vec<PathBuf>,
    /// In the order in which they are joined.
    namespaces: Vec<(Namespace, Fd)>,
    /// Listens for `berth` commands inside the session.
    pub(crate) socket: Fd,
    pub(crate) tun: Option<Fd>,
}

impl Entrance {
    pub(crate) fn workspace(&self) -> &str {
        self.variables.get("BERTH_WORKSPACE").map_or("", String::as_str)
    }

    pub(crate) fn namespace_fds(&self) -> Vec<std::os::fd::BorrowedFd<'_>> {
        self.namespaces.iter().map(|(_, fd)| std::os::fd::AsFd::as_fd(fd)).collect()
    }
}

pub(crate) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}
