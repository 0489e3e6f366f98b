//! What this node has, and what it can hold a session to. Each ability is tried, not assumed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use berth_proto::api::Enforcement;
use berth_proto::config::Config;
use berth_proto::wire::{self, Register};

use crate::sandbox::cgroup::{Cgroup, Controller};
use crate::sandbox::{build, images, is_root};
use crate::sys::devices;
use crate::sys::process::{self, Namespace};

pub(crate) struct Inventory {
    pub(crate) name: String,
    /// The kernel's numbers of the CPUs that the agent may use.
    pub(crate) cpus: Vec<usize>,
    pub(crate) gpus: Vec<PathBuf>,
    enforces: Vec<Enforcement>,
}

impl Inventory {
    pub(crate) fn take(name: String, config: &Config, cgroup: &Cgroup) -> Result<Self> {
        let allowed = rustix::thread::sched_getaffinity(None)?;
        let cpus = (0..rustix::thread::CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
        let gpus = config.node.gpus.clone().unwrap_or_else(find_gpus);
        for gpu in &gpus {
            let is_device = fs::metadata(gpu).is_ok_and(|found| found.file_type().is_char_device());
            ensure!(is_device, "node.gpus lists {}, which is no character device", gpu.display());
        }
        let mounts = works_in_namespace(|| true);
        let serves_own_images = images::squashfuse().is_some() && File::options().write(true).open("/dev/fuse").is_ok();
        let closes_devices =
            |unified: &PathBuf| File::open(unified).and_then(|cgroup| devices::deny_devices(cgroup, &[])).is_ok();
        let abilities = [
            (Enforcement::Users, is_root()),
            (Enforcement::Cgroup, cgroup.unified.is_some()),
            (Enforcement::Cpus, cgroup.has(Controller::Cpuset) || cgroup.has(Controller::Cpu)),
            (Enforcement::Memory, cgroup.has(Controller::Memory)),
            (Enforcement::Pids, cgroup.has(Controller::Pids)),
            (Enforcement::Gpus, !gpus.is_empty() && cgroup.unified.as_ref().is_some_and(closes_devices)),
            (Enforcement::Tmp, mounts && is_root()),
            (Enforcement::Uenv, mounts && (serves_own_images || is_root() && Path::new("/dev/loop-control").exists())),
            (Enforcement::Network, mounts && works_in_namespace(|| build::enter_private_network(0).is_ok())),
        ];
        Ok(Self {
            name,
            cpus,
            gpus,
            enforces: abilities.into_iter().filter(|(_, has)| *has).map(|(what, _)| what).collect(),
        })
    }

    pub(crate) fn enforces(&self, what: Enforcement) -> bool {
        self.enforces.contains(&what)
    }

    pub(crate) fn register(&self, config: &Config, instance: u64) -> Register {
        let count = |length: usize| u32::try_from(length).unwrap_or(u32::MAX);
        let system = rustix::system::sysinfo();
        let mut labels = BTreeMap::from([("arch".into(), std::env::consts::ARCH.into())]);
        labels.extend(config.node.labels.clone());
        Register {
            version: wire::VERSION,
            release: env!("CARGO_PKG_VERSION").into(),
            cpus: config.node.cpus.unwrap_or(count(self.cpus.len())),
            memory: config.node.memory.map_or(system.totalram * u64::from(system.mem_unit), |size| size.0),
            gpus: count(self.gpus.len()),
            labels,
            enforces: self.enforces.iter().map(ToString::to_string).collect(),
            instance,
            node: self.name.clone(),
            first_port: config.node.ports.first.into(),
            ports: u32::from(config.node.ports.last - config.node.ports.first) + 1,
        }
    }
}

fn works_in_namespace(trial: impl FnOnce() -> bool) -> bool {
    let works = || (is_root() || build::enter_user_namespace().is_ok()) && Namespace::Mnt.unshare().is_ok() && trial();
    process::fork(None, &[], || u8::from(!works())).is_ok_and(|child| child.wait() == 0)
}

/// NVIDIA's device nodes or, where AMD's compute driver is loaded, the render nodes.
fn find_gpus() -> Vec<PathBuf> {
    let (directory, prefix) = if Path::new("/dev/kfd").exists() { ("/dev/dri", "renderD") } else { ("/dev", "nvidia") };
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let numbered = entries.filter_map(|entry| {
        Some((entry.file_name().to_str()?.strip_prefix(prefix)?.parse::<u32>().ok()?, entry.path()))
    });
    numbered.collect::<BTreeMap<_, _>>().into_values().collect()
}
