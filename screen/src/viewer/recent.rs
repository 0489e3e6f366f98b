//! A bounded copy of the latest output shown, from which the screen can be worked out when it is needed.

use super::picture::{Cursor, Picture};
use super::replay::Recording;
use super::size::Size;
use super::unfinished::Unfinished;
use crate::Modes;

/// When there are this many marks the older half goes, so that 1 to 2 MiB stay unless resizes use marks up.
const MAX_MARKS: usize = 128;
const BYTES_PER_MARK: usize = 16 << 10;

/// A point from which output can be replayed.
struct Mark {
    offset: usize,
    modes: Modes,
    size: Size,
}

pub(super) struct Recent {
    bytes: Vec<u8>,
    /// Never empty; the first is at offset 0.
    marks: Vec<Mark>,
    modes: Modes,
    size: Size,
}

impl Recent {
    pub(super) fn new(size: Size) -> Recent {
        let modes = Modes::default();
        Recent { bytes: Vec::new(), marks: vec![Mark { offset: 0, modes, size }], modes, size }
    }

    pub(super) fn modes(&self) -> &Modes {
        &self.modes
    }

    pub(super) fn size(&self) -> Size {
        self.size
    }

    pub(super) fn resize(&mut self, size: Size) {
        if std::mem::replace(&mut self.size, size) != size {
            self.marks.pop_if(|mark| mark.offset == self.bytes.len());
            self.mark();
        }
    }

    pub(super) fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let room = BYTES_PER_MARK - (self.bytes.len() - self.marks.last().map_or(0, |mark| mark.offset));
            let (now, later) = bytes.split_at(room.min(bytes.len()));
            self.modes.feed(now);
            self.bytes.extend_from_slice(now);
            if now.len() == room {
                self.mark();
            }
            bytes = later;
        }
    }

    pub(super) fn unfinished(&self) -> Unfinished<'_> {
        Unfinished::at_end(&self.bytes, self.modes.place())
    }

    /// The output from the first mark that lies between sequences, after what sets that mark's modes.
    pub(super) fn history(&self) -> Vec<u8> {
        let mark = self.marks.iter().find(|mark| mark.modes.is_between_sequences()).unwrap_or(&self.marks[0]);
        let mut history = Vec::new();
        mark.modes.restore(&mut history);
        history.extend_from_slice(&self.bytes[mark.offset..]);
        history
    }

    pub(super) fn picture(&self) -> Picture {
        let mut sizes: Vec<_> = self.marks.iter().map(|mark| (mark.offset, mark.size)).collect();
        sizes.dedup_by_key(|&mut (_, size)| size);
        Recording { modes: self.marks[0].modes, bytes: &self.bytes, sizes: &sizes }.replay(false)
    }

    pub(super) fn at_line_start(&self) -> bool {
        let evident = self.modes.is_between_sequences() && matches!(self.bytes[..], [] | [.., b'\r', b'\n']);
        evident || matches!(self.picture().cursor, Cursor { col: 0, after: None, .. })
    }

    fn mark(&mut self) {
        self.marks.push(Mark { offset: self.bytes.len(), modes: self.modes, size: self.size });
        if self.marks.len() > MAX_MARKS {
            self.marks.drain(..MAX_MARKS / 2);
            let dropped = self.marks[0].offset;
            self.bytes.drain(..dropped);
            self.marks.iter_mut().for_each(|mark| mark.offset -= dropped);
        }
    }
}
