//! Cgroups, below the agent's own or that of `agent.sandbox_unit`. The unified tree tracks processes; each limit is set in whichever tree has
//! its controller, which covers both cgroup v2 and the hybrid layout.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use berth_proto::wire::Usage;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Controller {
    Cpu,
    Cpuset,
    Memory,
    Pids,
}

const CONTROLLERS: [(Controller, &str); 4] = [
    (Controller::Cpu, "cpu"),
    (Controller::Cpuset, "cpuset"),
    (Controller::Memory, "memory"),
    (Controller::Pids, "pids"),
];
const CPU_PERIOD_US: usize = 100_000;
/// Under a sandbox unit, the leaf for what serves sandboxes and must outlive a restart of the agent's unit.
const HELPERS: &str = "helpers";

pub(crate) struct Limits {
    /// The kernel's numbers; none means any.
    pub(crate) cpus: Vec<usize>,
    /// 0 is no limit.
    pub(crate) memory: u64,
    pub(crate) pids: u32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Cgroup {
    pub(crate) unified: Option<PathBuf>,
    /// The directory that holds each controller's files: `unified`, or one in a v1 tree.
    controllers: BTreeMap<Controller, PathBuf>,
}

fn write(directory: &Path, file: &str, value: impl ToString) -> Result<()> {
    let (path, value) = (directory.join(file), value.to_string());
    fs::write(&path, &value).with_context(|| format!("cannot write {value} to {}", path.display()))
}

fn read(directory: &Path, file: &str) -> String {
    fs::read_to_string(directory.join(file)).unwrap_or_default()
}

/// The number after `name` in a file of such lines. A file of one number has the name "".
fn number(directory: &Path, file: &str, name: &str) -> Option<u64> {
    read(directory, file).lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
}

fn make(directory: &Path) -> io::Result<()> {
    fs::create_dir(directory)
        .or_else(|error| if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
}

/// A new v1 cpuset is empty, and takes no process until it is filled.
fn inherit_cpuset(directory: &Path) -> Result<()> {
    let copy = |file| write(directory, file, read(directory.parent().unwrap_or(directory), file).trim());
    copy("cpuset.mems").and_then(|()| copy("cpuset.cpus"))
}

/// This process's directory in the v1 tree that has `controller`, or in the unified tree for "".
fn own_directory(controller: &str, memberships: &str, mounts: &str) -> Option<PathBuf> {
    let has = |list: &str| list.split(',').any(|name| name == controller);
    let own =
        memberships.lines().find_map(|line| line.split_once(':')?.1.split_once(':').filter(|(list, _)| has(list)))?.1;
    mounts.lines().rev().find_map(|line| {
        let (mount, source) = line.split_once(" - ")?;
        let (mount, source): (Vec<_>, Vec<_>) = (mount.split(' ').collect(), source.split(' ').collect());
        let fits = match *source.first()? {
            "cgroup2" => controller.is_empty(),
            "cgroup" => has(source.get(2)?),
            _ => false,
        };
        fits.then_some(Path::new(mount.get(4)?).join(Path::new(own).strip_prefix(mount.get(3)?).ok()?))
    })
}

/// The directory of `unit` in the tree that has `controller`, or else this process's own.
fn home(controller: &str, unit: Option<&str>) -> Option<PathBuf> {
    let (memberships, mounts) = (read("/proc/self".as_ref(), "cgroup"), read("/proc/self".as_ref(), "mountinfo"));
    let own = own_directory(controller, &memberships, &mounts)?;
    Some(unit.map(|unit| own.with_file_name(unit)).filter(|beside| beside.is_dir()).unwrap_or(own))
}

/// What an agent that was started like this process would find.
pub struct Prospect {
    pub unified: Option<PathBuf>,
    pub is_writable: bool,
    /// Controllers that no tree offers it.
    pub missing: Vec<&'static str>,
}

pub fn prospect() -> Prospect {
    let is_writable = |directory: &PathBuf| rustix::fs::access(directory, rustix::fs::Access::WRITE_OK).is_ok();
    let unified = home("", None);
    let offered = unified.as_ref().map(|unified| read(unified, "cgroup.controllers")).unwrap_or_default();
    let is_offered = |name: &&str| {
        offered.split_whitespace().any(|has| has == *name) || home(name, None).as_ref().is_some_and(is_writable)
    };
    let missing = CONTROLLERS.into_iter().map(|(_, name)| name).filter(|name| !is_offered(name)).collect();
    Prospect { is_writable: unified.as_ref().is_some_and(is_writable), unified, missing }
}

/// The directories of the cgroups that another process is in and this one is not, from its /proc/PID/cgroup.
pub(super) fn others_of(memberships: &str) -> Vec<PathBuf> {
    let (own, mounts) = (read("/proc/self".as_ref(), "cgroup"), read("/proc/self".as_ref(), "mountinfo"));
    let others = memberships.lines().filter(|line| own.lines().all(|ours| ours != *line));
    others.filter_map(|line| own_directory(line.split(':').nth(1)?.split(',').next()?, line, &mounts)).collect()
}

impl Cgroup {
    /// Makes the agent's directory in every tree that lets it.
    pub(crate) fn for_agent(name: &str, unit: Option<&str>) -> Result<Self> {
        if let Some((unit, home)) = unit.zip(home("", unit)) {
            ensure!(
                home.ends_with(unit),
                "agent.sandbox_unit is {unit}, which is not running in the agent's slice: start it"
            );
            make_room(&home, &home.join(name)).with_context(|| format!("cannot use {unit}: it needs Delegate=yes"))?;
        }
        let below = |controller| Some(home(controller, unit)?.join(name)).filter(|dir| make(dir).is_ok());
        let mut cgroup = Self { unified: below(""), controllers: BTreeMap::new() };
        if let Some(unified) = &cgroup.unified {
            cgroup.controllers.extend(delegate(unified).map(|controller| (controller, unified.clone())));
        }
        for (controller, name) in CONTROLLERS {
            let usable = |directory: &PathBuf| controller != Controller::Cpuset || inherit_cpuset(directory).is_ok();
            cgroup.controllers.extend(below(name).filter(usable).map(|directory| (controller, directory)));
        }
        Ok(cgroup)
    }

    pub(crate) fn has(&self, controller: Controller) -> bool {
        self.controllers.contains_key(&controller)
    }

    /// Names a sandbox's cgroup, without making it.
    pub(crate) fn child(&self, name: &str, limits_cpus: bool) -> Self {
        let needed =
            self.controllers.iter().filter(|(controller, _)| limits_cpus || **controller != Controller::Cpuset);
        Self {
            unified: self.unified.as_ref().map(|directory| directory.join(name)),
            controllers: needed.map(|(controller, directory)| (*controller, directory.join(name))).collect(),
        }
    }

    /// A cgroup below this one in the unified tree, made if need be.
    pub(crate) fn leaf(&self, name: &str) -> Option<fs::File> {
        let path = self.unified.as_ref()?.join(name);
        fs::File::open(&path).or_else(|_| make(&path).and_then(|()| fs::File::open(&path))).ok()
    }

    fn directories(&self) -> BTreeSet<&PathBuf> {
        self.unified.iter().chain(self.controllers.values()).collect()
    }

    fn is_v2(&self, directory: &PathBuf) -> bool {
        self.unified.as_ref() == Some(directory)
    }

    pub(crate) fn create(&self, limits: &Limits) -> Result<()> {
        for directory in self.directories() {
            make(directory).with_context(|| format!("cannot make the cgroup {}", directory.display()))?;
        }
        let quota = limits.cpus.len() * CPU_PERIOD_US;
        for (controller, directory) in &self.controllers {
            let v2 = self.is_v2(directory);
            match controller {
                Controller::Pids => write(directory, "pids.max", limits.pids)?,
                Controller::Cpu if quota > 0 && v2 => write(directory, "cpu.max", format!("{quota} {CPU_PERIOD_US}"))?,
                // v1 refuses a quota above its parent's, which then is the tighter limit anyway.
                Controller::Cpu if quota > 0 => drop(write(directory, "cpu.cfs_quota_us", quota)),
                Controller::Cpuset if quota > 0 => {
                    if !v2 {
                        inherit_cpuset(directory)?;
                    }
                    write(
                        directory,
                        "cpuset.cpus",
                        limits.cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(","),
                    )?;
                }
                Controller::Memory if limits.memory > 0 => {
                    write(directory, if v2 { "memory.max" } else { "memory.limit_in_bytes" }, limits.memory)?;
                    let (swap, limit) =
                        if v2 { ("memory.swap.max", 0) } else { ("memory.memsw.limit_in_bytes", limits.memory) };
                    if directory.join(swap).exists() {
                        write(directory, swap, limit)?;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Moves this process into the v1 trees. A thread that moves itself through `tasks` takes no global lock.
    pub(crate) fn join_legacy(&self) -> Result<()> {
        let mut legacy = self.directories().into_iter().filter(|directory| !self.is_v2(directory));
        legacy.try_for_each(|directory| write(directory, "tasks", 0))?;
        // The kernel holds a fork to the limit, but not a move.
        if let Some(directory) = self.controllers.get(&Controller::Pids)
            && let Some(most) = number(directory, "pids.max", "")
        {
            let fits = number(directory, "pids.current", "") <= Some(most);
            ensure!(fits, "the session has {most} processes, which is the node's policy.max_pids: end some");
        }
        Ok(())
    }

    /// Moves this process beside the sandbox, if that is in a unit of its own.
    pub(crate) fn join_helpers(&self) {
        self.unified.iter().for_each(|sandbox| drop(write(&sandbox.with_file_name(HELPERS), "cgroup.procs", 0)));
    }

    pub(crate) fn usage(&self) -> Option<Usage> {
        let cpu_us = number(self.unified.as_ref()?, "cpu.stat", "usage_usec ")?;
        let memory = |v2, v1| {
            let directory = self.controllers.get(&Controller::Memory)?;
            number(directory, if self.is_v2(directory) { v2 } else { v1 }, "")
        };
        let memory_peak = memory("memory.peak", "memory.max_usage_in_bytes").unwrap_or(0);
        Some(Usage { cpu_us, memory: memory("memory.current", "memory.usage_in_bytes").unwrap_or(0), memory_peak })
    }

    pub(crate) fn oom_kills(&self) -> u64 {
        let Some(directory) = self.controllers.get(&Controller::Memory) else { return 0 };
        number(directory, if self.is_v2(directory) { "memory.events" } else { "memory.oom_control" }, "oom_kill ")
            .unwrap_or(0)
    }

    /// Safe to repeat.
    pub(crate) fn remove(&self) -> io::Result<()> {
        self.directories().into_iter().map(|directory| remove_tree(directory)).fold(Ok(()), Result::and)
    }
}

/// `directory` and the cgroups below it, which a session's own programs may have made, parents first.
pub(crate) fn tree(directory: &Path) -> Vec<PathBuf> {
    let mut found = vec![directory.to_owned()];
    let mut next = 0;
    while let Some(parent) = found.get(next) {
        let entries = fs::read_dir(parent).into_iter().flatten().flatten();
        found.extend(
            entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())).map(|entry| entry.path()),
        );
        next += 1;
    }
    found
}

fn remove_tree(directory: &Path) -> io::Result<()> {
    match fs::remove_dir(directory) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            tree(directory).iter().rev().try_for_each(fs::remove_dir)
        }
        _ => Ok(()),
    }
}

/// Moves the process that keeps a unit alive into a leaf, so that the unit can pass controllers down.
fn make_room(unit: &Path, agent: &Path) -> Result<()> {
    let leaf = unit.join("holder");
    [&leaf, agent, &agent.join(HELPERS)].into_iter().try_for_each(make)?;
    read(unit, "cgroup.procs").lines().try_for_each(|holder| write(&leaf, "cgroup.procs", holder))
}

/// Passes v2 controllers down to `agent`'s children. The kernel allows that only from a cgroup without processes, so an
/// agent that is alone in its cgroup first steps into a leaf.
fn delegate(agent: &Path) -> impl Iterator<Item = Controller> {
    let own = agent.parent().unwrap_or(agent);
    let offered = read(own, "cgroup.controllers");
    let wanted: Vec<_> =
        CONTROLLERS.into_iter().filter(|(_, name)| offered.split_whitespace().any(|has| has == *name)).collect();
    if !wanted.is_empty() && read(own, "cgroup.procs").trim() == std::process::id().to_string() {
        let leaf = agent.join("agent");
        let _ = make(&leaf).map(|()| write(&leaf, "cgroup.procs", 0));
    }
    let enable = move |name: &str| {
        [own, agent].iter().all(|level| write(level, "cgroup.subtree_control", format!("+{name}")).is_ok())
    };
    wanted.into_iter().filter(move |(_, name)| enable(name)).map(|(controller, _)| controller)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn own_directories_are_found_in_shared_and_nested_mounts() {
        let memberships = "3:cpu,cpuacct:/box/a\n2:cpuset:/\n0::/system.slice/x";
        let mounts = "1 0 0:1 /box /cg/cpu rw shared:1 - cgroup cgroup rw,cpu,cpuacct\n\
                      2 0 0:2 / /cg/cpuset rw - cgroup cgroup rw,cpuset\n3 0 0:3 / /cg/v2 rw - cgroup2 cgroup2 rw";
        let find = |controller| own_directory(controller, memberships, mounts);
        assert_eq!(find("cpu"), Some("/cg/cpu/a".into()));
        assert_eq!(find("cpuset"), Some("/cg/cpuset".into()));
        assert_eq!(find(""), Some("/cg/v2/system.slice/x".into()));
        assert_eq!(find("memory"), None);
    }

    /// On plain files: a machine with the hybrid layout has no v2 controllers to try.
    #[test]
    fn v2_limits_go_to_v2_files() {
        let root = tempfile::tempdir().unwrap();
        let controllers = CONTROLLERS.map(|(controller, _)| (controller, root.path().to_owned())).into();
        let cgroup = Cgroup { unified: Some(root.path().into()), controllers }.child("s", true);
        cgroup.create(&Limits { cpus: vec![2, 5], memory: 1 << 30, pids: 7 }).unwrap();
        let written =
            ["cpu.max", "cpuset.cpus", "memory.max", "pids.max"].map(|file| read(&root.path().join("s"), file));
        assert_eq!(written, ["200000 100000", "2,5", "1073741824", "7"]);
    }
}
