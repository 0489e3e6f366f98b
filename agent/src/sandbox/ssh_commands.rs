//! The `ssh`, `scp` and `sftp` of a session of several nodes: scripts that come first on its PATH, and lead to its other
//! sandboxes. Unlike a mount over /etc/ssh, they need no namespace.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// The script knows its own kind by this name.
const FOLDER: &str = "berth-ssh";

pub(super) fn install(directory: &Path) -> std::io::Result<()> {
    let (folder, open_to_all) = (directory.join(FOLDER), || fs::Permissions::from_mode(0o755));
    fs::create_dir(&folder)?;
    fs::set_permissions(&folder, open_to_all())?;
    fs::write(folder.join("ssh"), include_str!("ssh_commands.sh"))?;
    fs::set_permissions(folder.join("ssh"), open_to_all())?;
    ["scp", "sftp"].into_iter().try_for_each(|name| std::os::unix::fs::symlink("ssh", folder.join(name)))
}

/// Those of another sandbox, which come along with a caller's PATH, are taken off.
pub(super) fn put_on_path(directory: &Path, variables: &mut BTreeMap<String, String>) {
    let Some(path) = variables.get_mut("PATH") else { return };
    let folder = directory.join(FOLDER);
    let others = path.split(':').filter(|entry| !Path::new(entry).ends_with(FOLDER));
    *path = folder.to_str().filter(|_| folder.exists()).into_iter().chain(others).collect::<Vec<_>>().join(":");
}
