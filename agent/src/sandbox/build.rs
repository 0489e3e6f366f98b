//! Builds a sandbox in a child, which hands back its namespaces as descriptors. No process has to stay to hold them.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use berth_proto::api::Enforcement;
use berth_proto::config::Config;
use berth_proto::wire::Sandbox;
use berth_proto::{files, overlay};
use serde::{Deserialize, Serialize};

use super::account::Account;
use super::cgroup::Limits;
use super::login::Login;
use super::slurm_job::Anchor;
use super::{Entrance, Footprint, environment, images, is_root, mounts, ssh_commands};
use crate::inventory::Inventory;
use crate::link::{receive_with_fds, send_with_fds};
use crate::sys::devices;
use crate::sys::fd::Fd;
use crate::sys::process::{self, Child, Namespace};

/// The keeper's end of a build.
#[derive(Serialize, Deserialize)]
pub(crate) struct Build {
    pub(crate) child: Child,
    result: Fd,
    descriptors: Fd,
}

/// An `Entrance` without its descriptors, which come in the order: namespaces, socket, TUN device.
#[derive(Serialize, Deserialize)]
struct Built {
    account: Account,
    variables: BTreeMap<String, String>,
    directory: String,
    login: Option<Login>,
    namespaces: Vec<Namespace>,
    #[serde(default)]
    cgroups: Vec<std::path::PathBuf>,
}

impl Build {
    pub(crate) fn start(
        spec: &Sandbox,
        footprint: &Footprint,
        config: &Config,
        node: &Inventory,
    ) -> std::io::Result<Self> {
        let result = File::from(rustix::fs::memfd_create("berth-build", rustix::fs::MemfdFlags::CLOEXEC)?);
        let (ours, theirs) = UnixDatagram::pair()?;
        let child = process::fork(None, &[result.as_fd(), theirs.as_fd()], || {
            let outcome = build(spec, footprint, config, node).and_then(|(built, fds)| {
                send_with_fds(&theirs, &[0], &fds)?;
                Ok(built)
            });
            let outcome = serde_json::to_vec(&outcome.map_err(|error| format!("{error:#}")));
            u8::from((&result).write_all(&outcome.unwrap_or_default()).is_err())
        })?;
        Ok(Self { child, result: Fd::new(result), descriptors: Fd::new(ours) })
    }

    /// The outcome, once the child has ended with `code`.
    pub(crate) fn finish(self, code: i32) -> Result<Entrance> {
        ensure!(code == 0, "the process that builds the sandbox ended with code {code}");
        let (mut file, mut text) = (File::from(self.result.as_fd().try_clone_to_owned()?), Vec::new());
        file.rewind()?;
        file.read_to_end(&mut text)?;
        let built = serde_json::from_slice::<Result<Built, String>>(&text)?.map_err(|why| anyhow!(why))?;
        let mut fds = VecDeque::new();
        receive_with_fds(&self.descriptors, &mut [0], &mut fds).context("cannot take over the sandbox")?;
        let mut fds = fds.into_iter().map(Fd::new);
        let namespaces = built.namespaces.into_iter().zip(&mut fds).collect();
        let Built { account, variables, directory, login, cgroups, .. } = built;
        Ok(Entrance {
            account,
            variables,
            directory,
            login,
            cgroups,
            namespaces,
            socket: fds.next().context("no socket came")?,
            tun: fds.next(),
        })
    }
}

fn build(spec: &Sandbox, footprint: &Footprint, config: &Config, node: &Inventory) -> Result<(Built, Vec<OwnedFd>)> {
    let account = match spec.service {
        true => Account::for_service(&spec.owner, footprint, &config.policy)?,
        false => Account::resolve(&spec.owner, &config.policy)?,
    };
    let service = config.policy.pam_service.as_ref().filter(|_| is_root() && !spec.service);
    let mut login = service.map(|service| Login::ask_pam(service, &account.name)).transpose()?;
    limit(spec, footprint, config, node)?;
    let directory = &footprint.directory;
    mounts::make_directory(directory, account.uid, account.gid)?;
    let socket = listen(&directory.join("socket"), account.uid).context("cannot make the session's socket")?;
    if spec.nodes.len() > 1 {
        ssh_commands::install(directory).context("cannot make the session's ssh command")?;
    }
    let has_gpus = !node.gpus.is_empty() && spec.slurm_job == 0;
    let mut variables = environment::of_session(spec, footprint, &account, &node.name, has_gpus);
    login.iter_mut().for_each(|login| login.fill_in(&mut variables));
    let (mut namespaces, mut tun) = (Vec::new(), None);
    let mut cgroups = Vec::new();
    if spec.slurm_job != 0 {
        let anchor = Anchor::find(spec.slurm_job, account.uid)?;
        anchor.enter()?;
        namespaces.extend([Namespace::Mnt, Namespace::Net]);
        variables.extend(anchor.variables);
        cgroups = anchor.cgroups;
    } else if node.enforces(Enforcement::Tmp) || !spec.images.is_empty() || spec.private_network {
        if !is_root() {
            enter_user_namespace().context("cannot make a user namespace")?;
            namespaces.push(Namespace::User);
        }
        mounts::enter_namespace()?;
        namespaces.push(Namespace::Mnt);
        if !spec.images.is_empty() {
            footprint.cgroup.join_helpers();
            images::mount_all(spec, &account, config, directory, &mut variables)?;
        }
        mounts::make_temporaries_private(directory)?;
        if is_root()
            && let Ok(path) = mounts::fix_workspace(directory)
        {
            variables.insert("BERTH_WORKSPACE".into(), path.into());
        }
    }
    if spec.private_network {
        tun = Some(enter_private_network(spec.rank).context("cannot make a private network")?);
        namespaces.push(Namespace::Net);
        let hosts: String =
            (0..).zip(&spec.nodes).map(|(rank, name)| format!("{} {name}\n", overlay::address(rank))).collect();
        mounts::prepend_hosts(directory, &hosts)?;
    }
    let open =
        |namespace: &Namespace| File::open(format!("/proc/self/ns/{namespace:?}").to_lowercase()).map(OwnedFd::from);
    let mut fds = namespaces.iter().map(open).collect::<Result<Vec<_>, _>>()?;
    fds.push(socket.into());
    fds.extend(tun.map(OwnedFd::from));
    let directory =
        variables.get("BERTH_WORKSPACE").filter(|_| spec.starts_in_workspace).unwrap_or(&spec.directory).clone();
    Ok((Built { account, variables, directory, login, namespaces, cgroups }, fds))
}

fn limit(spec: &Sandbox, footprint: &Footprint, config: &Config, node: &Inventory) -> Result<()> {
    let cpus = spec.cpus.iter().map(|&index| node.cpus[index as usize % node.cpus.len()]).collect();
    footprint.cgroup.create(&Limits { cpus, memory: spec.memory, pids: config.policy.max_pids })?;
    let others = (0..).zip(&node.gpus).filter(|(index, _)| !spec.gpus.contains(index));
    let numbers = others.map(|(_, path)| {
        let device = fs::metadata(path).with_context(|| format!("cannot find the GPU {}", path.display()))?.rdev();
        Ok((rustix::fs::major(device), rustix::fs::minor(device)))
    });
    if let Some(unified) = footprint.cgroup.unified.as_ref().filter(|_| node.enforces(Enforcement::Gpus)) {
        let numbers = numbers.collect::<Result<Vec<_>>>()?;
        devices::deny_devices(File::open(unified)?, &numbers).context("cannot close off the other GPUs")?;
    }
    Ok(())
}

pub(super) fn listen(path: &Path, owner: u32) -> std::io::Result<UnixListener> {
    let listener = files::at_socket(path, |path| UnixListener::bind(path))?;
    listener.set_nonblocking(true)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    std::os::unix::fs::chown(path, Some(owner), None)?;
    Ok(listener)
}

/// Stays the same user, with the right to mount until the next `exec`.
pub(crate) fn enter_user_namespace() -> std::io::Result<()> {
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    Namespace::User.unshare()?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
    fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))
}

pub(crate) fn enter_private_network(rank: u32) -> std::io::Result<File> {
    Namespace::Net.unshare()?;
    devices::make_interfaces(overlay::address(rank), overlay::NETMASK, overlay::MTU)
}
