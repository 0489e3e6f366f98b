//! Sessions' latest output, one file each, read and written off the controller's thread.
//!
//! A file is `MAGIC`, which holds the format's version, then the count of bytes that have been dropped from the front
//! (8 bytes, big-endian), then the bytes since.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use berth_proto::files;
use berth_proto::units::ByteSize;
use tokio::sync::Mutex;

use crate::cluster::Filing;

const MAGIC: &[u8; 8] = b"berthlg1";
const HEADER: u64 = 16;

pub(crate) struct Logs {
    directory: Arc<Mutex<PathBuf>>,
    limit: u64,
}

/// The last `limit` bytes at most, from the offset `from` on, and the offset after them.
fn read(path: &Path, from: u64, limit: u64) -> io::Result<(Vec<u8>, u64)> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok((Vec::new(), 0)),
        file => file?,
    };
    let mut header = [[0; 8]; 2];
    file.read_exact_at(header.as_flattened_mut(), 0)?;
    if &header[0] != MAGIC {
        return Err(io::Error::other("the log is damaged, or was written by a newer berth"));
    }
    let dropped = u64::from_be_bytes(header[1]);
    let end = dropped.saturating_add(file.metadata()?.len() - HEADER);
    let start = from.max(dropped).max(end.saturating_sub(limit)).min(end);
    let mut bytes = vec![0; usize::try_from(end - start).map_err(io::Error::other)?];
    file.read_exact_at(&mut bytes, HEADER + start - dropped)?;
    Ok((bytes, end))
}

fn replace(path: &Path, dropped: u64, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    fs::write(&draft, [MAGIC, &dropped.to_be_bytes(), bytes].concat())?;
    fs::rename(draft, path)
}

fn append(path: &Path, bytes: &[u8], limit: u64) -> io::Result<()> {
    if fs::metadata(path).map_or(true, |found| found.len() < HEADER) {
        replace(path, 0, &[])?;
    }
    let mut file = File::options().append(true).open(path)?;
    file.write_all(bytes)?;
    if file.metadata()?.len() > HEADER + 2 * limit {
        let (kept, end) = read(path, 0, limit)?;
        replace(path, end - kept.len() as u64, &kept)?;
    }
    Ok(())
}

impl Logs {
    pub(crate) fn open(state_dir: &Path, limit: ByteSize) -> anyhow::Result<Self> {
        let directory = state_dir.join("logs");
        files::make_dir(&directory)?;
        Ok(Self { directory: Arc::new(directory.into()), limit: limit.0 })
    }

    async fn with<T: Send + 'static>(
        &self,
        id: Filing,
        job: impl FnOnce(&Path, u64) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (directory, limit) = (self.directory.clone().lock_owned().await, self.limit);
        tokio::task::spawn_blocking(move || job(&directory.join(id.to_string()), limit)).await?
    }

    pub(crate) async fn append(&self, id: Filing, bytes: Vec<u8>) -> io::Result<()> {
        self.with(id, move |path, limit| append(path, &bytes, limit)).await
    }

    pub(crate) async fn remove(&self, id: Filing) {
        let _ = self.with(id, |path, _| fs::remove_file(path)).await;
    }

    pub(crate) async fn read(&self, id: Filing, from: u64) -> io::Result<(Vec<u8>, u64)> {
        self.with(id, move |path, limit| read(path, from, limit)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_keeps_its_end_and_its_offsets() {
        let directory = tempfile::tempdir().unwrap();
        let (path, mut all) = (directory.path().join("1"), Vec::new());
        for length in 0..30 {
            let from = all.len();
            all.extend(0..length);
            append(&path, &all[from..], 20).unwrap();
            let tail = |from: usize| (all[from.max(all.len().saturating_sub(20))..].to_vec(), all.len() as u64);
            assert_eq!(read(&path, 0, 20).unwrap(), tail(0));
            assert_eq!(read(&path, from as u64, 20).unwrap(), tail(from));
            assert!(fs::metadata(&path).unwrap().len() <= HEADER + 40);
        }
    }
}
