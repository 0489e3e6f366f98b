//! Output that stops inside an escape sequence or a character: how to break it off, and to take it up again.

use crate::modes::scanner::{ESC, Place};

/// Leaves out a last character of which bytes are still to come.
pub(super) fn whole_characters(bytes: &[u8]) -> &[u8] {
    let is_prefix = |tail| matches!(str::from_utf8(tail), Err(e) if e.valid_up_to() == 0 && e.error_len().is_none());
    let cut = (bytes.len().saturating_sub(3)..bytes.len()).find(|&at| is_prefix(&bytes[at..]));
    &bytes[..cut.unwrap_or(bytes.len())]
}

pub(super) struct Unfinished<'a> {
    place: Place,
    /// Empty if a sequence began before the output that is known.
    tail: &'a [u8],
}

impl Unfinished<'_> {
    /// `place` is where `output` leaves a terminal's parser.
    pub(super) fn at_end(output: &[u8], place: Place) -> Unfinished<'_> {
        let start = match place {
            Place::Text => whole_characters(output).len(),
            _ => memchr::memrchr(ESC, output).unwrap_or(output.len()),
        };
        Unfinished { place, tail: &output[start..] }
    }

    pub(super) fn is_character(&self) -> bool {
        self.place == Place::Text && !self.tail.is_empty()
    }

    pub(super) fn without_clipboard(mut self) -> Self {
        if self.tail.starts_with(b"\x1b]52") {
            self.tail = &[];
        }
        self
    }

    pub(super) fn break_off(&self, out: &mut Vec<u8>) {
        if self.place != Place::Text || !self.tail.is_empty() {
            // In tmux only ST ends a DCS string.
            out.extend_from_slice(b"\x18\x1b\\");
        }
    }

    pub(super) fn take_up(&self, out: &mut Vec<u8>) {
        match (self.place, self.harmless_tail()) {
            (Place::Text, _) => out.extend_from_slice(self.tail),
            (_, Some(tail)) => out.extend(tail),
            // These mean nothing, and so swallow the rest of the sequence.
            (Place::Escape, None) => out.extend_from_slice(b"\x1b/"),
            (Place::Csi, None) => out.extend_from_slice(b"\x1b[0?"),
            (Place::Osc, None) => out.extend_from_slice(b"\x1b]99999;"),
            (Place::OtherString, None) => out.extend_from_slice(b"\x1b^"),
        }
    }

    /// C0 controls inside the sequence have had their effect. C1 controls could end it and begin a query.
    fn harmless_tail(&self) -> Option<impl Iterator<Item = &u8>> {
        let text = str::from_utf8(whole_characters(self.tail)).ok()?;
        let harmless = !text.is_empty() && !text.contains(|ch| ('\u{80}'..='\u{9f}').contains(&ch));
        harmless.then(|| self.tail.iter().filter(|&&byte| byte == ESC || byte >= b' '))
    }
}
