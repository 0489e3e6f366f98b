//! Unix accounts: whom the node's policy allows, and how a process becomes one for good.

use std::ffi::CString;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use berth_proto::config::Policy;
use nix::unistd::{self, Gid, Uid, User};
use serde::{Deserialize, Serialize};

use super::{Footprint, is_root};
use crate::sys::process;

const SERVICE_UIDS: u64 = 500;
const NOBODY: u32 = 65_534;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Account {
    pub(crate) name: String,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) groups: Vec<u32>,
    pub(crate) home: PathBuf,
    pub(crate) shell: PathBuf,
}

impl Account {
    /// Asks NSS, which can hang.
    pub(crate) fn resolve(name: &str, policy: &Policy) -> Result<Self> {
        let own = unistd::geteuid().as_raw();
        let mut account = match User::from_name(name).with_context(|| format!("cannot look up the user {name}"))? {
            Some(user) => Self {
                groups: unistd::getgrouplist(&CString::new(name)?, user.gid)?.into_iter().map(Gid::as_raw).collect(),
                name: user.name,
                uid: user.uid.as_raw(),
                gid: user.gid.as_raw(),
                home: user.dir,
                shell: user.shell,
            },
            // In a container a uid often has no name.
            None if name == own.to_string() => {
                let home = std::env::home_dir().unwrap_or("/".into());
                Self { name: name.into(), uid: own, gid: unistd::getegid().as_raw(), home, ..Self::default() }
            }
            None => bail!("there is no user {name} on this node"),
        };
        if account.shell.as_os_str().is_empty() {
            account.shell = "/bin/sh".into();
        }
        let Self { uid, .. } = account;
        ensure!(is_root() || uid == own, "this node's agent is not root, so it can run sessions only for its own user");
        ensure!(
            !is_root() || uid >= policy.min_uid || policy.allow_uids.contains(&uid),
            "{name} has uid {uid}, below the node's policy.min_uid of {}",
            policy.min_uid
        );
        Ok(account)
    }

    /// For warm setup and grading: a uid that is nobody's, and differs between sessions that run at about one time.
    pub(crate) fn for_service(name: &str, footprint: &Footprint, policy: &Policy) -> Result<Self> {
        let (mut uid, mut gid) = (unistd::geteuid().as_raw(), unistd::getegid().as_raw());
        if is_root() {
            uid = policy.service_uid.max(1).saturating_add(u32::try_from(footprint.key.session % SERVICE_UIDS)?);
            gid = uid;
            let is_free = User::from_uid(uid.into())?.is_none() && unistd::Group::from_gid(gid.into())?.is_none();
            ensure!(is_free, "the id {uid} belongs to a user or a group: set policy.service_uid to 500 unused ones");
        }
        let (home, shell) = (footprint.directory.join("scratch"), "/bin/sh".into());
        Ok(Self { name: name.into(), uid, gid, groups: Vec::new(), home, shell })
    }

    pub(crate) fn nobody() -> Self {
        Self { uid: NOBODY, gid: NOBODY, ..Self::default() }
    }

    /// Whoever owns a directory of a sandbox, which is known even after the keeper that built it has died.
    pub(crate) fn owning(directory: &Path) -> Option<Self> {
        let found = std::fs::symlink_metadata(directory).ok().filter(|found| found.is_dir())?;
        Some(Self { uid: found.uid(), gid: found.gid(), ..Self::default() })
    }

    /// Becomes this account, and proves that there is no way back. Without root there is only the one account.
    pub(crate) fn assume(&self) -> Result<()> {
        if !is_root() {
            return Ok(());
        }
        let (uid, gid) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
        let groups: Vec<_> = self.groups.iter().copied().map(Gid::from_raw).collect();
        let dropped = unistd::setgroups(&groups).and_then(|()| unistd::setresgid(gid, gid, gid));
        dropped.and_then(|()| unistd::setresuid(uid, uid, uid)).with_context(|| format!("cannot become uid {uid}"))?;
        ensure!(uid.is_root() || unistd::seteuid(Uid::from_raw(0)).is_err(), "root could be regained");
        Ok(())
    }

    /// Runs `job` in a child with this account's rights alone, and waits for its result, of `limit` bytes at most.
    pub(crate) fn run(
        &self,
        keep: &[BorrowedFd<'_>],
        limit: u64,
        job: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let (reader, writer) = rustix::pipe::pipe_with(rustix::pipe::PipeFlags::CLOEXEC)?;
        let writer = File::from(writer);
        let child = process::fork(None, &[keep, &[writer.as_fd()]].concat(), || {
            let result = self.assume().and_then(|()| job());
            let code = u8::from(result.is_err());
            let output = result.unwrap_or_else(|error| format!("{error:#}").into());
            (&writer).write_all(&output).map_or(process::FAILURE, |()| code)
        })?;
        drop(writer);
        let mut output = Vec::new();
        File::from(reader).take(limit.max(4096)).read_to_end(&mut output)?;
        match child.wait() {
            0 => Ok(output),
            1 => Err(anyhow!("{}", String::from_utf8_lossy(&output))),
            code => bail!("a helper process ended with code {code}"),
        }
    }
}
