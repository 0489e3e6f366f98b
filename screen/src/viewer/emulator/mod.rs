//! What a repaint needs from a terminal emulator.

mod adapter;
mod stand_ins;

use super::picture::Picture;
use super::size::Size;

pub(super) type Chosen = adapter::Avt;

pub(super) trait Emulator {
    fn new(size: Size, keep_scrollback: bool) -> Self;
    /// For each of `pieces` in turn, about how many cells emulating it would touch.
    fn costs<'a>(size: Size, pieces: impl Iterator<Item = &'a [u8]>) -> Vec<usize>;
    fn feed(&mut self, bytes: &[u8]);
    fn resize(&mut self, size: Size);
    fn into_picture(self) -> Picture;
}
