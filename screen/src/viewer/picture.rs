//! What an emulator ends up showing, in terms that belong to no emulator.

use std::collections::VecDeque;

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Pen {
    /// SGR parameters to follow a reset, each after its `;`.
    pub(super) params: String,
    pub(super) has_background: bool,
}

/// Neighbouring cells that look alike.
pub(super) struct Span {
    pub(super) pen: Pen,
    pub(super) text: String,
    /// The cells were never written or have been erased, and `text` is a space for each.
    pub(super) erased: bool,
}

pub(super) struct Row {
    /// Unless the row wraps, erased cells of the default colour at its end are left out.
    pub(super) spans: Vec<Span>,
    /// Whether the spans reach the last column.
    pub(super) full: bool,
    pub(super) wraps: bool,
}

/// Counted from 0, from the screen's corner.
pub(super) struct Cursor {
    pub(super) row: usize,
    pub(super) col: usize,
    pub(super) pen: Pen,
    /// The character at `col` that filled the row, if the next one will wrap. Only printing leads to that state.
    pub(super) after: Option<Span>,
}

pub(super) struct Page {
    pub(super) rows: Vec<Row>,
    pub(super) saved_cursor: Cursor,
}

pub(super) struct Picture {
    pub(super) scrollback: Scrollback,
    pub(super) main: Page,
    /// Present while it is the screen in use.
    pub(super) alternate: Option<Page>,
    pub(super) cursor: Cursor,
}

impl Picture {
    pub(super) fn visible_rows(&self) -> &[Row] {
        &self.alternate.as_ref().unwrap_or(&self.main).rows
    }

    /// Whether there is nothing to show but, perhaps, the alternate screen.
    pub(super) fn main_is_unused(&self) -> bool {
        let cursor = if self.alternate.is_some() { &self.main.saved_cursor } else { &self.cursor };
        (cursor.row, cursor.col) == (0, 0)
            && self.scrollback.rows.is_empty()
            && self.main.rows.iter().all(|row| row.spans.is_empty())
    }
}

/// The latest rows to have scrolled off the main screen, within a bound on their memory.
#[derive(Default)]
pub(super) struct Scrollback {
    pub(super) rows: VecDeque<Row>,
    bytes: usize,
}

impl Scrollback {
    const MAX_BYTES: usize = 16 << 20;

    pub(super) fn push(&mut self, row: Row) {
        self.bytes += row.bytes();
        self.rows.push_back(row);
        while self.bytes > Self::MAX_BYTES
            && let Some(oldest) = self.rows.pop_front()
        {
            self.bytes -= oldest.bytes();
        }
    }

    pub(super) fn end_line(&mut self) {
        if let Some(last) = self.rows.back_mut() {
            last.wraps = false;
        }
    }
}

impl Row {
    fn bytes(&self) -> usize {
        let text: usize = self.spans.iter().map(|span| span.pen.params.capacity() + span.text.capacity()).sum();
        size_of::<Row>() + self.spans.capacity() * size_of::<Span>() + text
    }
}
