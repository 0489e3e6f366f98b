//! Unix accounts: whom the node's policy allows, and how a process becomes one for good.

use std::ffi::CString;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use berth_proto::config::Policy;
use nix::unistd::{self, Gid, Uid, User};
use serde::{Deserialize, Serialize};

use super::is_root;
use crate::sys::process;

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
