//! A recording's file: `MAGIC`, which holds the format's version, and then entries. Each is its length (4 bytes,
//! big-endian) and an `Entry`, sealed with AES-256-GCM under the hash of all before it. That hash is
//! SHA-256(hash before, sealed entry), starting from zeroes.

use std::fs::File;
use std::io::{BufReader, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use berth_proto::units::ByteSize;
use berth_proto::wire::{ClientFrame, MESSAGE_LIMIT, Open, ServerFrame};
use berth_proto::{files, ids};
use prost::Message;

use crate::authority::Sealer;

const MAGIC: &[u8; 8] = b"berthrc1";
const START: Anchor = Anchor { length: MAGIC.len() as u64, hash: [0; 32] };

/// One of `open`, `input` and `output` is set.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Entry {
    #[prost(uint64, tag = "1")]
    pub(super) at_ms: u64,
    #[prost(fixed64, tag = "2")]
    pub(super) viewer: u64,
    #[prost(message, optional, tag = "3")]
    pub(super) open: Option<Open>,
    #[prost(message, optional, tag = "4")]
    pub(super) input: Option<ClientFrame>,
    #[prost(message, optional, tag = "5")]
    pub(super) output: Option<ServerFrame>,
}

/// A place between two entries, and the hash of all before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Anchor {
    pub(crate) length: u64,
    pub(crate) hash: [u8; 32],
}

impl Anchor {
    fn after(self, sealed: &[u8]) -> Self {
        Self { length: self.length + 4 + sealed.len() as u64, hash: ids::sha256(&[&self.hash, sealed].concat()) }
    }
}

pub(super) struct Tape {
    pub(super) path: PathBuf,
    pub(super) sealer: Sealer,
    /// From the database.
    pub(super) anchor: Option<Anchor>,
}

pub(super) struct Writer {
    tape: Tape,
    file: File,
    end: Anchor,
}

/// `None` at the end of the file, or of what was written before a crash.
fn read_sealed(file: &mut impl Read) -> Result<Option<Vec<u8>>> {
    let mut length = [0; 4];
    let read = file.read_exact(&mut length).and_then(|()| {
        let mut sealed = vec![0; (u32::from_be_bytes(length) as usize).min(MESSAGE_LIMIT)];
        file.read_exact(&mut sealed).map(|()| sealed)
    });
    match read {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
        read => Ok(Some(read?)),
    }
}

impl Tape {
    /// Checks and gives each entry before the offset `until`; returns where they end.
    pub(super) fn play(&self, until: u64, each: impl FnMut(Entry) -> Result<()>) -> Result<Anchor> {
        if self.anchor.is_none() && self.path.metadata().map_or(true, |found| found.len() == 0) {
            return Ok(START);
        }
        self.play_from(START, until, each)
    }

    fn play_from(&self, mut at: Anchor, until: u64, mut each: impl FnMut(Entry) -> Result<()>) -> Result<Anchor> {
        let (mut file, mut magic) =
            (BufReader::new(File::open(&self.path).context("its file cannot be opened")?), [0; 8]);
        ensure!(
            file.read_exact(&mut magic).is_ok() && &magic == MAGIC,
            "it is damaged, or was written by a newer berth"
        );
        let mut is_anchored =
            self.anchor.is_none_or(|anchor| anchor == at) && at.length <= file.get_ref().metadata()?.len();
        file.seek(SeekFrom::Start(at.length))?;
        while at.length < until
            && let Some(sealed) = read_sealed(&mut file)?
        {
            let next = at.after(&sealed);
            let entry = self
                .sealer
                .unseal(&at.hash, sealed)
                .with_context(|| format!("it was altered at byte {}", at.length))?;
            each(Entry::decode(entry.as_slice())?)?;
            at = next;
            is_anchored |= self.anchor == Some(at);
        }
        ensure!(is_anchored, "it was cut short or altered: it does not reach the hash that the database holds");
        Ok(at)
    }

    /// Goes on after the last whole entry.
    pub(super) fn into_writer(self) -> Result<Writer> {
        let mut file = files::open_private(&self.path)?;
        if self.anchor.is_none() && file.metadata()?.len() == 0 {
            file.write_all(MAGIC)?;
        }
        let end = self.play_from(self.anchor.unwrap_or(START), u64::MAX, |_| Ok(()))?;
        file.set_len(end.length)?;
        Ok(Writer { tape: self, file, end })
    }
}

impl Writer {
    pub(super) fn append(&mut self, entry: &Entry, limit: ByteSize) -> Result<()> {
        let sealed = self.tape.sealer.seal(&self.end.hash, entry.encode_to_vec());
        let end = self.end.after(&sealed);
        ensure!(end.length <= limit.0, "the recording has reached limits.recording, {limit}");
        let found = self.file.metadata()?;
        ensure!(
            found.len() == self.end.length && std::os::unix::fs::MetadataExt::nlink(&found) > 0,
            "its file was changed or removed"
        );
        self.file.write_all(&[&u32::try_from(sealed.len())?.to_be_bytes()[..], &sealed].concat())?;
        self.end = end;
        Ok(())
    }

    /// Returns the new anchor, if anything has been added.
    pub(super) fn sync(&mut self) -> Result<Option<Anchor>> {
        if self.tape.anchor == Some(self.end) {
            return Ok(None);
        }
        self.file.sync_data()?;
        self.tape.anchor = Some(self.end);
        Ok(self.tape.anchor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::authority::Authority;

    #[test]
    fn no_change_or_cut_goes_unseen_and_a_torn_end_is_mended() {
        let directory = tempfile::tempdir().unwrap();
        let (authority, path) = (
            Authority::open(directory.path(), berth_proto::units::Span::minutes(1)).unwrap(),
            directory.path().join("tape"),
        );
        let tape = |anchor| Tape { path: path.clone(), sealer: authority.sealer("test"), anchor };
        let append = |anchor, at_ms| {
            let mut writer = tape(anchor).into_writer().unwrap();
            writer.append(&Entry { at_ms, ..Entry::default() }, ByteSize(999)).unwrap();
            writer.sync().unwrap()
        };
        let play = |anchor, bytes: &[u8]| {
            std::fs::write(&path, bytes).unwrap();
            let mut times = Vec::new();
            tape(anchor)
                .play(u64::MAX, |entry| {
                    times.push(entry.at_ms);
                    Ok(())
                })
                .map(|_| times)
                .ok()
        };
        let anchor = append(append(None, 1), 2);
        let whole = std::fs::read(&path).unwrap();
        for at in 0..whole.len() {
            let mut altered = whole.clone();
            altered[at] ^= 1;
            assert_eq!((play(anchor, &altered), play(anchor, &whole[..at])), (None, None), "byte {at}");
        }
        assert_eq!(play(anchor, &[&whole[..], &[0, 0, 0, 50, 7]].concat()), Some(vec![1, 2]));
        let anchor = append(anchor, 3);
        assert_eq!(play(anchor, &std::fs::read(&path).unwrap()), Some(vec![1, 2, 3]));
    }
}
