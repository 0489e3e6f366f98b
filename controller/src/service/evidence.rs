//! Packs a session's evidence: the files that its node sends, each terminal's last screen, and the hash of each.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};

use berth_proto::api::Output;
use berth_proto::ids;
use berth_proto::reader::Reader;
use berth_proto::units::Time;
use berth_proto::wire::{Code, Error, question};
use bytes::Bytes;
use tar::{Builder, EntryType, Header};

use super::uploads::{into_archive, next_data};
use super::{Service, internal};
use crate::cluster::{Archive, SessionRecord};

const OWN: &str = ".berth";
const MOST_LISTED: usize = 1000;

struct Packer {
    archive: Builder<Vec<u8>>,
    files: BTreeMap<String, Output>,
}

/// `path` without its `./`, if it stays below where it starts.
fn within(path: &Path) -> Option<PathBuf> {
    let parts = path.components().filter(|part| *part != Component::CurDir);
    parts.map(|part| matches!(part, Component::Normal(_)).then_some(part)).collect()
}

fn header(kind: EntryType, mode: u32, modified: u64) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(mode & 0o777);
    header.set_mtime(modified);
    header.set_uid(0);
    header.set_gid(0);
    header.set_size(0);
    header
}

impl Packer {
    /// A file that two patterns match is packed once.
    fn add(&mut self, mut header: Header, path: &Path, data: &[u8]) -> io::Result<()> {
        let (name, size) = (path.to_string_lossy().into_owned(), data.len() as u64);
        if self.files.insert(name.clone(), Output { path: name, size, sha256: ids::hex(&ids::sha256(data)) }).is_some()
        {
            return Ok(());
        }
        header.set_size(size);
        self.archive.append_data(&mut header, path, data)
    }

    /// Only plain files, directories and links that lead down are evidence: any other could show a check what it
    /// expects, from the grader's own files.
    fn add_sent(&mut self, sent: &[u8]) -> io::Result<()> {
        for entry in tar::Archive::new(sent).entries()? {
            let mut entry = entry?;
            let Some(path) = within(&entry.path()?).filter(|path| !path.starts_with(OWN) && path.file_name().is_some())
            else {
                continue;
            };
            let kind = entry.header().entry_type();
            let mut header = header(kind, entry.header().mode()?, entry.header().mtime()?);
            match (kind, entry.link_name()?.and_then(|target| within(&target))) {
                (EntryType::Directory, _) => self.archive.append_data(&mut header, path, io::empty())?,
                (EntryType::Symlink, Some(target)) if target.file_name().is_some() => {
                    self.archive.append_link(&mut header, path, target)?
                }
                (EntryType::Regular, _) => {
                    let mut data = Vec::new();
                    entry.read_to_end(&mut data)?;
                    self.add(header, &path, &data)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

fn pack(sent: &[u8], screens: &[(String, Bytes)], now: Time) -> io::Result<(Vec<u8>, Vec<Output>)> {
    let mut packer = Packer { archive: Builder::new(Vec::new()), files: BTreeMap::new() };
    let own = || header(EntryType::Regular, 0o644, now.0 / 1000);
    packer.add_sent(sent)?;
    for (name, text) in screens {
        packer.add(own(), &Path::new(OWN).join("screens").join(name), text)?;
    }
    // As sha256sum writes them.
    let line = |file: &Output| match file.path.contains(['\n', '\\']) {
        true => format!("\\{}  {}\n", file.sha256, file.path.replace('\\', "\\\\").replace('\n', "\\n")),
        false => format!("{}  {}\n", file.sha256, file.path),
    };
    let (sums, listed): (String, _) =
        (packer.files.values().map(line).collect(), packer.files.values().take(MOST_LISTED).cloned().collect());
    packer.add(own(), &Path::new(OWN).join("SHA256SUMS"), sums.as_bytes())?;
    Ok((packer.archive.into_inner()?, listed))
}

impl Service {
    pub(super) async fn take_evidence(
        &self,
        record: &SessionRecord,
        mut reader: Reader<quinn::RecvStream>,
    ) -> Result<(Archive, Vec<Output>), Error> {
        let (limit, mut sent) = (self.config.limits.evidence, Vec::new());
        while let Some(data) = next_data(&mut reader).await? {
            sent.extend_from_slice(&data);
            if sent.len() as u64 > limit.0 {
                return Err(Code::Limit.because(format!("it is larger than limits.evidence, {limit}")));
            }
        }
        self.flush_log(record, question::Kind::FlushScreens(record.sandbox())).await;
        let screens = self.storage.read_screens(record.filing()).await.map_err(internal)?;
        let packed = tokio::task::spawn_blocking(move || pack(&sent, &screens, Time::now())).await.map_err(internal)?;
        let (bytes, files) = packed.map_err(|why| Code::Invalid.because(why))?;
        let mut upload = self.storage.write_archive(record.filing());
        upload.write(bytes.into()).await.map_err(internal)?;
        Ok((into_archive(upload).await?, files))
    }
}
