//! Takes a terminal in its default modes to the state that a history ends in.

use super::draw;
use super::picture::{Cursor, Page, Picture};
use super::replay::Recording;
use super::size::Size;
use super::unfinished::Unfinished;
use crate::modes::carried::Carried;
use crate::{Modes, put};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Placing {
    /// Over what the screen shows, without scrollback.
    Over,
    /// After what the screen shows, which scrolls away, as does the history's scrollback.
    Below { at_line_start: bool },
}

pub(super) fn repaint(history: &[u8], written_at: Size, size: Size, placing: Placing, out: &mut Vec<u8>) {
    let sizes = [(0, written_at), (history.len(), size)];
    let picture = Recording { modes: Modes::default(), bytes: history, sizes: &sizes }.replay(placing != Placing::Over);
    let mut modes = Modes::default();
    modes.feed(history);
    let mut state = modes.state;
    if written_at != size {
        state.forget_region();
    }

    // What the user's own main screen shows is worth more than a blank one.
    let keep_main = picture.main_is_unused() && (picture.alternate.is_some() || placing != Placing::Over);
    if !keep_main {
        main_rows(&picture, placing, out);
        save_cursor(&picture.main.saved_cursor, state.saved[0], out);
    }
    state.restore_screen_choice(out);
    if !keep_main {
        make_plain(state.saved[0], out);
    }
    if let Some(page) = &picture.alternate {
        page_over_screen(page, out);
        save_cursor(&page.saved_cursor, state.saved[1], out);
        make_plain(state.saved[1], out);
    }
    state.restore_addressing(out);
    if keep_main && picture.alternate.is_none() {
        draw::pen(&picture.cursor.pen, out);
    } else {
        draw::cursor(&picture.cursor, state.origin_row(), out);
    }
    state.restore_rest(out);
    Unfinished::at_end(history, modes.place()).without_clipboard().take_up(out);
}

fn main_rows(picture: &Picture, placing: Placing, out: &mut Vec<u8>) {
    let Placing::Below { at_line_start } = placing else {
        return page_over_screen(&picture.main, out);
    };
    if !at_line_start {
        put!(out, "\r\n");
    }
    put!(out, "\r\x1b[J");
    // Wherever this starts, writing every row, blank ones too, leaves the first at the top of the screen.
    draw::flowing(picture.scrollback.rows.iter().chain(&picture.main.rows), out);
}

fn page_over_screen(page: &Page, out: &mut Vec<u8>) {
    draw::erase(page.rows.len(), out);
    draw::flowing(page.rows.iter(), out);
}

fn save_cursor(cursor: &Cursor, carried: Carried, out: &mut Vec<u8>) {
    if carried.origin() {
        put!(out, "\x1b[?6h");
    }
    draw::cursor(cursor, 0, out);
    carried.restore_charsets(out);
    put!(out, "\x1b7");
}

/// Undoes what `save_cursor` set.
fn make_plain(carried: Carried, out: &mut Vec<u8>) {
    put!(out, "\x1b[m\x1b[?6l");
    carried.undo_charsets(out);
}
