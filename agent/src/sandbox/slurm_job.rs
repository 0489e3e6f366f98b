//! Puts a sandbox into a Slurm job that already runs on this node: into its namespaces and cgroups, with its variables.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, PidfdFlags};
use rustix::thread::ThreadNameSpaceType;

use super::{cgroup, environment};

/// A process of the job, pinned, and what was read of it.
pub(super) struct Anchor {
    pidfd: OwnedFd,
    pub(super) cgroups: Vec<PathBuf>,
    pub(super) variables: BTreeMap<String, String>,
}

fn read(pid: &str, file: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default()).into_owned()
}

fn field(pid: &str, name: &str) -> Option<String> {
    read(pid, "status").lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
}

fn runs_as(pid: &str, uid: u32) -> bool {
    field(pid, "Uid:").is_some_and(|uids| uids.split_whitespace().all(|one| one.parse() == Ok(uid)))
}

/// Whether root's slurmstepd started the process for this job, as its owner. A user can forge neither. One in a user
/// namespace of its own will not do: its owner may have mounted anything there, for a setuid program to believe.
fn is_task_of(pid: &str, job: u64, owner: u32) -> bool {
    let user_namespace = |pid| fs::metadata(format!("/proc/{pid}/ns/user")).ok().map(|found| found.ino());
    let is_stepd = |parent: String| {
        let is_root = field(&parent, "Uid:").is_some_and(|uids| uids.starts_with("0\t"));
        is_root && read(&parent, "cmdline").starts_with(&format!("slurmstepd: [{job}."))
    };
    runs_as(pid, owner) && field(pid, "PPid:").is_some_and(is_stepd) && user_namespace(pid) == user_namespace("self")
}

impl Anchor {
    pub(super) fn find(job: u64, owner: u32) -> Result<Self> {
        let names = fs::read_dir("/proc")?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
        let tasks = names.filter(|pid| is_task_of(pid, job, owner));
        // The oldest is the likeliest to last as long as the job.
        let oldest = tasks.filter_map(|pid| pid.parse().ok()).min().and_then(Pid::from_raw);
        let pid = oldest.with_context(|| format!("Slurm job {job} has no process of this user here"))?;
        let (pidfd, pid) = (rustix::process::pidfd_open(pid, PidfdFlags::empty())?, pid.as_raw_pid().to_string());
        // Checked again now that it is pinned; if it has ended since, `enter` fails.
        ensure!(is_task_of(&pid, job, owner), "Slurm job {job} is ending");
        let environ = read(&pid, "environ");
        let pairs = environ.split('\0').filter_map(|pair| pair.split_once('='));
        let variables = pairs.filter(|(name, _)| environment::is_the_nodes(name));
        let variables = variables.map(|(name, value)| (name.into(), value.into())).collect();
        Ok(Self { pidfd, cgroups: cgroup::others_of(&read(&pid, "cgroup")), variables })
    }

    pub(super) fn enter(&self) -> Result<()> {
        let spaces = ThreadNameSpaceType::MOUNT | ThreadNameSpaceType::NETWORK;
        rustix::thread::move_into_thread_name_spaces(self.pidfd.as_fd(), spaces).context("cannot enter the job")
    }
}
