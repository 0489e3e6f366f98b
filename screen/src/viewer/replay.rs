//! Runs past output through the emulator, in bounded time whatever it holds.

use super::emulator::{Chosen, Emulator};
use super::picture::Picture;
use super::size::Size;
use super::unfinished::whole_characters;
use crate::Modes;

/// About a second's work. A few bytes can touch a whole screen, so a history's length bounds nothing.
const MAX_CELLS: usize = 128 << 20;
const PIECE_BYTES: usize = 256;

pub(super) struct Recording<'a> {
    /// The modes before the first byte.
    pub(super) modes: Modes,
    pub(super) bytes: &'a [u8],
    /// The terminal's size from each offset on, starting at 0.
    pub(super) sizes: &'a [(usize, Size)],
}

impl Recording<'_> {
    pub(super) fn replay(&self, keep_scrollback: bool) -> Picture {
        let bytes = whole_characters(self.bytes);
        let (mut at, modes) = self.start(bytes);
        let first_size = self.sizes.iter().rposition(|&(offset, _)| offset <= at).unwrap_or(0);
        let mut emulator = Chosen::new(self.sizes[first_size].1, keep_scrollback);
        let mut restore = Vec::new();
        modes.restore(&mut restore);
        emulator.feed(&restore);
        for &(offset, size) in &self.sizes[first_size + 1..] {
            let end = character_start(bytes, offset.clamp(at, bytes.len()));
            emulator.feed(&bytes[at..end]);
            emulator.resize(size);
            at = end;
        }
        emulator.feed(&bytes[at..]);
        emulator.into_picture()
    }

    /// The earliest offset that is between sequences and within the budget, and the modes there.
    fn start(&self, bytes: &[u8]) -> (usize, Modes) {
        let size = self.sizes.iter().fold(self.sizes[0].1, |largest, &(_, size)| largest.covering(size));
        let mut total = 0;
        let too_much = |cost: &usize| {
            total += cost;
            total > MAX_CELLS
        };
        let skipped = Chosen::costs(size, bytes.chunks(PIECE_BYTES)).iter().rposition(too_much).map_or(0, |n| n + 1);
        let mut at = bytes.len().min(skipped * PIECE_BYTES);
        let mut modes = self.modes;
        modes.feed(&bytes[..at]);
        while at < bytes.len() && !modes.is_between_sequences() {
            modes.feed(&bytes[at..=at]);
            at += 1;
        }
        (character_start(bytes, at), modes)
    }
}

fn character_start(bytes: &[u8], from: usize) -> usize {
    from + bytes[from..].iter().take(3).take_while(|byte| (0x80..0xc0).contains(*byte)).count()
}
