//! Writes the rows and cursors of a picture as escape sequences.
//!
//! All of it expects the default pen, character set, wrapping and insert mode. Rows leave the default pen.

use super::picture::{Cursor, Pen, Row, Span};
use crate::put;

/// Writes rows one below the other from the cursor, over erased cells, letting the terminal wrap and scroll.
pub(super) fn flowing<'a>(rows: impl Iterator<Item = &'a Row>, out: &mut Vec<u8>) {
    let mut above: Option<&Row> = None;
    for row in rows {
        match above {
            // A terminal wraps only for a character, and fills the row that it scrolls in with the pen's colour.
            Some(Row { wraps: true, .. })
                if row.spans.first().is_none_or(|span| span.erased || span.pen.has_background) =>
            {
                put!(out, " \r")
            }
            Some(Row { wraps: false, .. }) => put!(out, "\r\n"),
            _ => {}
        }
        spans(row, out);
        above = Some(row);
    }
}

/// Replaces the row numbered `index`, touching no other, whatever the scroll region.
pub(super) fn row_at(index: usize, row: &Row, out: &mut Vec<u8>) {
    move_to(index, 0, out);
    spans(row, out);
    if !row.full {
        put!(out, "\x1b[K");
    }
}

/// Ends at the top. Goes row by row, because some terminals add a screen erased at once to their scrollback.
pub(super) fn erase(rows: usize, out: &mut Vec<u8>) {
    (0..rows).rev().for_each(|row| put!(out, "\x1b[{}H\x1b[2K", row + 1));
}

/// Also selects the cursor's pen. `origin_row` is where cursor addressing starts.
pub(super) fn cursor(cursor: &Cursor, origin_row: usize, out: &mut Vec<u8>) {
    move_to(cursor.row.saturating_sub(origin_row), cursor.col, out);
    refill_row(cursor, out);
}

/// Like `cursor`, within the row that the terminal's cursor is in.
pub(super) fn cursor_column(cursor: &Cursor, out: &mut Vec<u8>) {
    put!(out, "\x1b[{}G", cursor.col + 1);
    refill_row(cursor, out);
}

pub(super) fn move_to(row: usize, col: usize, out: &mut Vec<u8>) {
    put!(out, "\x1b[{};{}H", row + 1, col + 1);
}

fn refill_row(cursor: &Cursor, out: &mut Vec<u8>) {
    if let Some(last) = &cursor.after {
        pen(&last.pen, out);
        out.extend_from_slice(last.text.as_bytes());
    }
    pen(&cursor.pen, out);
}

fn spans(row: &Row, out: &mut Vec<u8>) {
    let default = Pen::default();
    let mut current = &default;
    for (index, Span { pen: wanted, text, erased }) in row.spans.iter().enumerate() {
        if wanted != current {
            pen(wanted, out);
            current = wanted;
        }
        // Spaces would be copied with the line, and would wrap in a narrower window.
        let to_the_edge = *erased && row.full && !row.wraps && index + 1 == row.spans.len();
        out.extend_from_slice(if to_the_edge { b"\x1b[K" } else { text.as_bytes() });
    }
    if *current != default {
        pen(&default, out);
    }
}

pub(super) fn pen(pen: &Pen, out: &mut Vec<u8>) {
    put!(out, "\x1b[0{}m", pen.params);
}
