//! Checks the signature of a sensitive session's uenv. The image is copied to a file without a name, and the copy is
//! both checked and mounted, so that nobody can change the bytes in between or later.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, anyhow, ensure};
use berth_proto::config::Uenv;
use berth_proto::document;
use rustix::fs::{MemfdFlags, Mode, OFlags};

use super::account::Account;
use super::dismantle::tool;
use super::images::open_file;
use crate::sys::fd;

const LARGEST_SIGNATURE: u64 = 64 << 10;

fn in_memory(text: &str) -> Result<File> {
    let mut file = File::from(rustix::fs::memfd_create("berth-signature", MemfdFlags::CLOEXEC)?);
    file.write_all(text.as_bytes())?;
    Ok(file)
}

pub(super) fn verified_copy(image: &Path, owner: &Account, config: &Uenv, directory: &Path) -> Result<File> {
    let signers = config.allowed_signers.as_ref();
    let signers =
        signers.context("a sensitive session takes only signed ones, and the node has no uenv.allowed_signers")?;
    let signers = in_memory(&document::read_text(signers).map_err(|why| anyhow!(why))?)?;
    let beside = image.with_added_extension("sig");
    let signature = owner.run(&[], LARGEST_SIGNATURE, || {
        let mut bytes = Vec::new();
        open_file(&beside)?.take(LARGEST_SIGNATURE).read_to_end(&mut bytes)?;
        Ok(bytes)
    });
    let signature = signature.with_context(|| {
        format!("a sensitive session needs its signature, from `ssh-keygen -Y sign -n file`, in {}", beside.display())
    })?;
    let signature = in_memory(&document::decode(&signature).map_err(|why| anyhow!("its signature: {why}"))?)?;
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let draft = File::from(rustix::fs::open(directory, flags, Mode::from_raw_mode(0o444))?);
    let copying = || Ok(std::io::copy(&mut open_file(image)?, &mut &draft).map(|_| Vec::new())?);
    owner.run(&[draft.as_fd()], 0, copying).context("cannot copy it to the node's scratch")?;
    let mut copy = File::open(fd::path_of(&draft))?;
    Account::nobody()
        .run(&[copy.as_fd(), signers.as_fd(), signature.as_fd()], 0, || verify(&copy, &signers, &signature))?;
    copy.rewind()?;
    Ok(copy)
}

fn verify(image: &File, signers: &File, signature: &File) -> Result<Vec<u8>> {
    let (signers, signature) = (fd::bequeath(signers)?, fd::bequeath(signature)?);
    let keygen = |action: &str| {
        let mut command = tool("ssh-keygen");
        command.args(["-Y", action, "-f", &format!("/dev/fd/{signers}"), "-s", &format!("/dev/fd/{signature}")]);
        command
    };
    let found =
        keygen("find-principals").stdout(Stdio::piped()).output().context("cannot run ssh-keygen on the node")?;
    let principals = String::from_utf8_lossy(&found.stdout);
    let signer = principals.lines().next().context("its signature is damaged, or by nobody in uenv.allowed_signers")?;
    let verdict = keygen("verify").args(["-n", "file", "-I", signer]).stdin(image.try_clone()?).status()?;
    ensure!(verdict.success(), "its signature is not over these bytes, or not in the namespace `file`");
    Ok(Vec::new())
}
