//! Sends the files in BERTH_OUTPUTS. It runs as their owner, once no program of the session is left to move them.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use berth_proto::wire::Error;
use berth_proto::wire::parcel::Kind;
use rustix::fs::{Mode, OFlags};

use super::line::{Line, failed};
use crate::sandbox::dismantle::tool;

/// A path as text, with `%XX` for each byte that is not UTF-8.
fn name_of(path: &Path) -> String {
    let escaped = |bytes: &[u8]| bytes.iter().map(|byte| format!("%{byte:02X}")).collect::<String>();
    path.as_os_str()
        .as_bytes()
        .utf8_chunks()
        .map(|chunk| chunk.valid().to_owned() + &escaped(chunk.invalid()))
        .collect()
}

/// A plain file, or one that a link leads to within `root`.
fn open(path: &Path, root: &Path) -> Option<File> {
    let real = fs::canonicalize(path).ok().filter(|real| real.starts_with(root) && real.is_file())?;
    rustix::fs::open(real, OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty()).ok().map(File::from)
}

/// Returns a remark on what was left out.
pub(super) fn send(line: &Line, root: &Path) -> Result<String, Error> {
    let _ = tool("chmod").args(["-R", "u+rX"]).arg(root).status();
    let root = fs::canonicalize(root).map_err(failed)?;
    let (mut directories, mut left_out) = (vec![PathBuf::new()], Vec::new());
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(root.join(&directory)).map_err(failed)? {
            let entry = entry.map_err(failed)?;
            let path = directory.join(entry.file_name());
            if entry.file_type().map_err(failed)?.is_dir() {
                directories.push(path);
            } else if let Some(file) = open(&entry.path(), &root) {
                line.send(Kind::File(name_of(&path)))?;
                line.send_all(file)?;
            } else {
                left_out.push(path);
            }
        }
    }
    line.finish()?;
    let what = match left_out.as_slice() {
        [] => return Ok(String::new()),
        [only] => format!("{:.100?}", name_of(only)),
        [first, others @ ..] => format!("{:.100?} and {} more", name_of(first), others.len()),
    };
    Ok(format!("left out of the outputs, as no readable file within them: {what}"))
}
