//! Writes the rows and cursors of a picture as escape sequences.
//!
//! All of it expects the default pen, character set, wrapping and insert mode. Rows leave the default pen.

use unicode_width::UnicodeWidthChar;

use super::picture::{Cursor, Pen, Row, Span};
use crate::put;

/// Writes rows one below the other from the cursor, over erased cells, letting the terminal wrap and scroll.
pub(super) fn flowing<'a>(rows: impl Iterator<Item = &'a Row>, out: &mut Vec<u8>) {
    let mut rows = rows.peekable();
    while let Some(row) = rows.next() {
        let Some(below) = rows.peek() else { return spans(&row.spans, row, out) };
        let first = below.spans.first().filter(|span| !span.erased && !span.pen.has_background);
        let wide_below = first.and_then(|span| span.text.chars().next()?.width()) == Some(2);
        match row.spans.split_last() {
            // The cell that a wide character did not fit in. A space would stay in the line at another width.
            Some((gap, text)) if row.wraps && wide_below && is_one_blank(gap) => spans(text, row, out),
            _ => spans(&row.spans, row, out),
        }
        if !row.wraps {
            put!(out, "\r\n");
        } else if first.is_none() {
            // A terminal wraps only for a character, and fills the row that it scrolls in with the pen's colour.
            put!(out, " \r");
        }
    }
}

fn is_one_blank(span: &Span) -> bool {
    span.erased && span.text.len() == 1 && !span.pen.has_background
}

/// Replaces the screen's rows from `first` on, without scrolling, whatever the scroll region.
pub(super) fn replace_rows(rows: &[Row], first: usize, out: &mut Vec<u8>) {
    for (index, row) in rows.iter().enumerate().skip(first) {
        move_to(index, 0, out);
        // Erasing a whole row can part it from the row that wraps into it.
        let continues = rows[..index].last().is_some_and(|above| above.wraps);
        if !continues {
            put!(out, "\x1b[K");
        }
        spans(&row.spans, row, out);
        if continues && !row.full {
            put!(out, "\x1b[K");
        }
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

fn spans(spans: &[Span], row: &Row, out: &mut Vec<u8>) {
    let default = Pen::default();
    let mut current = &default;
    for (index, Span { pen: wanted, text, erased }) in spans.iter().enumerate() {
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
