//! A line of text along the bottom of the screen, which can be taken away again.

use unicode_width::UnicodeWidthChar;

use super::draw;
use super::picture::Picture;
use super::recent::Recent;
use super::size::Size;
use crate::put;

/// A banner that is up. Its bytes are not part of `Recent`, which goes on describing what is under it.
pub(super) struct Banner {
    /// Whether it switched to the alternate screen, which keeps safe a main screen that we know only in part.
    own_screen: bool,
    size: Size,
    resized: bool,
}

impl Banner {
    pub(super) fn put_up(recent: &Recent, out: &mut Vec<u8>) -> Banner {
        let state = recent.modes().state;
        let banner = Banner { own_screen: !recent.modes().alternate_screen(), size: recent.size(), resized: false };
        recent.unfinished().break_off(out);
        if banner.own_screen {
            put!(out, "\x1b[?1049h");
        }
        state.drawing_switches().undo(out);
        state.carried.undo_charsets(out);
        // Without wrapping, a character that is wider than expected cannot scroll the screen.
        put!(out, "\x1b[m\x1b[?6l\x1b[?7l\x1b[?25l");
        if banner.own_screen {
            backdrop(&recent.picture(), out);
        }
        banner
    }

    pub(super) fn write(&mut self, text: &str, recent: &Recent, out: &mut Vec<u8>) {
        if self.size != recent.size() {
            (self.size, self.resized) = (recent.size(), true);
            backdrop(&recent.picture(), out);
        }
        draw::move_to(usize::from(self.size.rows) - 1, 0, out);
        put!(out, "\x1b[7m{}\x1b[m", fit(text, self.size.cols.into()));
    }

    /// Does not take up an unfinished sequence again.
    pub(super) fn take_down(self, recent: &Recent, out: &mut Vec<u8>) {
        let (state, picture) = (recent.modes().state, recent.picture());
        put!(out, "\x1b[?7h\x1b[?25h");
        if !self.own_screen {
            let rows = picture.visible_rows();
            let first = if self.resized || self.size != recent.size() { 0 } else { rows.len() - 1 };
            draw::replace_rows(rows, first, out);
        }
        if state.carried.origin() {
            put!(out, "\x1b[?6h");
        }
        if self.own_screen {
            put!(out, "\x1b[?1049l");
            // Not every terminal saves a pending wrap, and some print a mark for a character that was broken off.
            if picture.cursor.after.is_some() || recent.unfinished().is_character() {
                put!(out, "\x1b[?7h");
                state.carried.undo_charsets(out);
                draw::cursor_column(&picture.cursor, out);
            }
        } else {
            draw::cursor(&picture.cursor, state.origin_row(), out);
        }
        state.carried.restore_charsets(out);
        state.drawing_switches().restore_rest(out);
    }
}

/// Draws the screen for the banner to lie on, one row higher if the cursor's row would be covered.
fn backdrop(picture: &Picture, out: &mut Vec<u8>) {
    let rows = picture.visible_rows();
    let lift = usize::from(picture.alternate.is_none() && picture.cursor.row + 1 == rows.len());
    draw::replace_rows(&rows[lift..], 0, out);
}

/// Cuts or pads `text` to `cols` cells, without its control characters.
fn fit(text: &str, cols: usize) -> String {
    let mut line = String::new();
    let mut room = cols;
    for (ch, width) in text.chars().map(|ch| ch.width().map_or((' ', 1), |width| (ch, width))) {
        let Some(left) = room.checked_sub(width) else { break };
        line.push(ch);
        room = left;
    }
    line + &" ".repeat(room)
}
