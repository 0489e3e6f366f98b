//! Mounts uenv images. The kernel parses only those in the operator's repositories; any other is served by squashfuse,
//! running as the session's owner.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use berth_proto::config::Config;
use berth_proto::wire::{Image, Sandbox};
use berth_uenv::{META_LIMIT, Meta, Mounted};
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::account::Account;
use super::{is_root, mounts, signature};
use crate::sys::process::{self, Namespace};
use crate::sys::{devices, fd};

/// Mounts a session's images, and applies its views to `variables`.
pub(super) fn mount_all(
    spec: &Sandbox,
    account: &Account,
    config: &Config,
    directory: &Path,
    variables: &mut BTreeMap<String, String>,
) -> Result<()> {
    let (mut detached, mut mounted) = (Vec::new(), Vec::<Mounted>::new());
    for image in &spec.images {
        let (mount, image) = prepare(image, account, config, spec.sensitive.then_some(directory))
            .with_context(|| format!("cannot use the uenv {}", image.path))?;
        detached.push(mount);
        mounted.push(image);
    }
    berth_uenv::activate(&mounted, spec.view.as_deref(), variables)?;
    let mut parents_first: Vec<_> = detached.iter().zip(&mounted).collect();
    parents_first.sort_by_key(|(_, image)| &image.mount);
    for (mount, image) in parents_first {
        mounts::attach(mount, &image.mount, directory)
            .with_context(|| format!("cannot mount at {}", image.mount.display()))?;
    }
    Ok(())
}

/// With `copy_in`, the image must be signed, and what is mounted is a copy in that directory.
fn prepare(image: &Image, account: &Account, config: &Config, copy_in: Option<&Path>) -> Result<(OwnedFd, Mounted)> {
    let path = Path::new(&image.path);
    account.run(&[], 0, || check_magic(path))?;
    let copy = copy_in.map(|directory| signature::verified_copy(path, account, &config.uenv, directory)).transpose()?;
    let mut repositories = config.uenv.repositories.iter();
    let listed = repositories.find_map(|repository| Some((repository, path.strip_prefix(repository).ok()?)));
    let mount = match (listed.filter(|_| is_root()), &copy) {
        (Some(_), Some(copy)) => mount_by_kernel(copy.as_fd().try_clone_to_owned()?)?,
        (Some((repository, within)), None) => mount_by_kernel(open_within(repository, within)?)?,
        (None, copy) => mount_by_fuse(path, copy.as_ref(), account)?,
    };
    // What lies beside an image is not signed.
    let beside = copy.is_none().then(|| path.with_file_name("meta/env.json"));
    let meta = account.run(&[mount.as_fd()], META_LIMIT + 1, || read_meta(beside.as_deref(), &mount))?;
    let meta = (!meta.is_empty()).then(|| Meta::parse(&meta)).transpose()?;
    let point =
        Some(Path::new(&image.mount)).filter(|_| !image.mount.is_empty()).or(meta.as_ref().and_then(Meta::mount));
    let point = point.context("it names no mount point: add one, such as :/user-environment")?.to_owned();
    let allowed = &config.policy.mount_points;
    ensure!(point.parent().is_some(), "/ cannot be a mount point");
    ensure!(
        !is_root() || allowed.contains(&point),
        "{} is not among the node's policy.mount_points: {}",
        point.display(),
        allowed.iter().map(|point| point.to_string_lossy()).collect::<Vec<_>>().join(", ")
    );
    Ok((mount, Mounted { image: path.into(), mount: point, meta }))
}

/// Does not wait on a FIFO.
pub(super) fn open_file(path: &Path) -> Result<File> {
    let file = File::from(rustix::fs::open(path, OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?);
    ensure!(file.metadata()?.is_file(), "it is not a file");
    Ok(file)
}

fn check_magic(path: &Path) -> Result<Vec<u8>> {
    let (mut file, mut magic) = (open_file(path)?, [0; 4]);
    ensure!(file.read_exact(&mut magic).is_ok() && &magic == b"hsqs", "it is not a squashfs image");
    Ok(Vec::new())
}

/// env.json from beside the image, as a repository keeps it, or else from inside it. Empty if there is none.
fn read_meta(beside: Option<&Path>, mount: &OwnedFd) -> Result<Vec<u8>> {
    let root = rustix::fs::openat(mount, ".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
    root.context("squashfuse cannot read it: the image is damaged, or squashfuse lacks its compression or FUSE 3")?;
    let inside = || {
        rustix::fs::openat(mount, "meta/env.json", OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty()).map(File::from)
    };
    let mut meta = Vec::new();
    if let Some(file) = beside.and_then(|path| open_file(path).ok()).or_else(|| inside().ok()) {
        file.take(META_LIMIT + 1).read_to_end(&mut meta)?;
    }
    Ok(meta)
}

fn mount_detached(kind: &str, options: &[(&str, String)]) -> rustix::io::Result<OwnedFd> {
    let context = rustix::mount::fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;
    options.iter().try_for_each(|(name, value)| rustix::mount::fsconfig_set_string(&context, *name, value))?;
    rustix::mount::fsconfig_set_flag(&context, "ro")?;
    rustix::mount::fsconfig_create(&context)?;
    let attributes =
        MountAttrFlags::MOUNT_ATTR_RDONLY | MountAttrFlags::MOUNT_ATTR_NOSUID | MountAttrFlags::MOUNT_ATTR_NODEV;
    rustix::mount::fsmount(context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)
}

fn open_within(repository: &Path, within: &Path) -> Result<OwnedFd> {
    let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    let image = rustix::fs::openat2(File::open(repository)?, within, OFlags::CLOEXEC, Mode::empty(), resolve);
    image.context("root follows no link in a repository, nor a path that leaves it")
}

fn mount_by_kernel(image: OwnedFd) -> Result<OwnedFd> {
    let (device, path) = devices::attach_loop(image).context("cannot set up a loop device")?;
    let mount = mount_detached("squashfs", &[("source", path)]);
    drop(device);
    mount.context("the kernel cannot mount it: the image is damaged, or the kernel lacks its compression")
}

pub(crate) fn squashfuse() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".into());
    std::env::split_paths(&path).map(|directory| directory.join("squashfuse")).find(|program| program.is_file())
}

/// A signed `copy` is served as nobody, so that the owner cannot reach into the server.
fn mount_by_fuse(image: &Path, copy: Option<&File>, account: &Account) -> Result<OwnedFd> {
    let program = squashfuse().context("an image from outside uenv.repositories needs squashfuse on the node")?;
    let fuse = File::options().read(true).write(true).open("/dev/fuse").context("cannot open /dev/fuse")?;
    let options = [
        ("source", "squashfuse".into()),
        ("fd", fuse.as_raw_fd().to_string()),
        ("rootmode", "40000".into()),
        ("user_id", account.uid.to_string()),
        ("group_id", account.gid.to_string()),
    ];
    let mount = mount_detached("fuse", &options).context("cannot make a FUSE mount")?;
    // In a namespace of its own it does not hold the mount, so it ends by itself when the sandbox's namespace does.
    let server = if copy.is_some() { &Account::nobody() } else { account };
    let keep: Vec<_> = [&fuse].into_iter().chain(copy).map(AsFd::as_fd).collect();
    process::fork(None, &keep, || {
        let inherited = |file: &File| fd::bequeath(file).map(|number| PathBuf::from(format!("/dev/fd/{number}")));
        let (Ok(()), Ok(()), Ok(fuse)) = (Namespace::Mnt.unshare(), server.assume(), inherited(&fuse)) else {
            return 1;
        };
        let Ok(image) = copy.map_or(Ok(image.into()), inherited) else { return 1 };
        let mut command = Command::new(program);
        command.arg("-f").args([image, fuse]).env_clear().process_group(0);
        drop(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).exec());
        1
    })?;
    Ok(mount)
}
