//! Emulates with the avt crate, correcting it where it differs from the terminals that people use.

use std::fmt::Write;

use avt::ansi::{DecMode, EdScope, Function};
use avt::{Cell, Color, Observation, Observer, Operation, Parser, ScreenKind, Terminal};

use super::Emulator;
use super::stand_ins::StandIns;
use crate::viewer::picture::{Cursor, Page, Pen, Picture, Row, Scrollback, Span};
use crate::viewer::size::Size;

/// avt hands over scrolled rows only when a call ends, so one call must not scroll many.
const MAX_PRINT_BYTES: usize = 1024;

pub(in crate::viewer) struct Avt {
    terminal: Terminal,
    parser: Parser,
    size: Size,
    cells: Cells,
    /// A region from the first row was set on the alternate screen. As in `Modes`, it ends with that screen.
    passing_region: bool,
}

/// Turns avt's cells into rows of a picture.
struct Cells {
    stand_ins: StandIns,
    scrollback: Option<Scrollback>,
}

impl Emulator for Avt {
    fn new(size: Size, keep_scrollback: bool) -> Avt {
        let size = size.usable();
        Avt {
            terminal: Terminal::new(size.cols.into(), size.rows.into()).expect("a usable size is not zero"),
            parser: Parser::new(),
            size,
            cells: Cells { stand_ins: StandIns::default(), scrollback: keep_scrollback.then(Scrollback::default) },
            passing_region: false,
        }
    }

    fn costs<'a>(size: Size, pieces: impl Iterator<Item = &'a [u8]>) -> Vec<usize> {
        let mut parser = Parser::new();
        pieces.map(|piece| parser.feed(&decode(piece)).map(|function| cost(&function, size)).sum()).collect()
    }

    fn feed(&mut self, bytes: &[u8]) {
        let mut parser = std::mem::take(&mut self.parser);
        parser.feed(&decode(bytes)).for_each(|function| self.perform(function));
        self.parser = parser;
    }

    fn resize(&mut self, size: Size) {
        let before = std::mem::replace(&mut self.size, size);
        self.terminal.resize_with(size.cols.into(), size.rows.into(), &mut self.cells);
        // Wrapped anew, a line that began above the screen would not reach it at the start of a row.
        if let Some(scrollback) = self.cells.scrollback.as_mut().filter(|_| before.cols != size.cols) {
            scrollback.end_line();
        }
    }

    fn into_picture(mut self) -> Picture {
        let rows = |screen: avt::Screen| screen.visible_rows().map(|row| self.cells.row(row)).collect();
        let main_rows = rows(self.terminal.primary_screen());
        let alternate_rows = self.on_alternate().then(|| rows(self.terminal.screen()));
        let cursor = self.take_cursor();
        let alternate = alternate_rows.map(|rows| self.take_page(rows));
        self.obey("\x1b[?1047l");
        let main = self.take_page(main_rows);
        Picture { scrollback: self.cells.scrollback.unwrap_or_default(), main, alternate, cursor }
    }
}

impl Avt {
    fn perform(&mut self, function: Function) {
        match function {
            Function::Print(text) => self.print(&text),
            // No program repeats past a row's end, and a hostile count would take minutes.
            Function::Rep(count) => self.execute(Function::Rep(count.min(self.size.cols))),
            Function::Decstbm(top, bottom) => {
                self.passing_region = top <= 1 && bottom != 0 && self.on_alternate();
                self.execute(Function::Decstbm(top, bottom.min(self.size.rows)));
            }
            Function::Ed(EdScope::SavedLines) => self.cells.scrollback.iter_mut().for_each(|s| *s = Default::default()),
            other => self.execute(other),
        }
        if self.passing_region && !self.on_alternate() {
            self.passing_region = false;
            let avt::Cursor { row, col, .. } = self.terminal.cursor();
            self.obey(&format!("\x1b[r\x1b[{};{}H", row + 1, col + 1));
        }
    }

    fn print(&mut self, text: &str) {
        let encoded = self.cells.stand_ins.encode(text);
        let mut rest = encoded.as_str();
        while !rest.is_empty() {
            let (now, later) = rest.split_at(rest.floor_char_boundary(MAX_PRINT_BYTES));
            self.execute(Function::Print(now.into()));
            rest = later;
        }
    }

    fn execute(&mut self, function: Function) {
        self.terminal.execute_with(Operation::Function(function), &mut self.cells);
    }

    fn obey(&mut self, sequences: &str) {
        self.terminal.feed(sequences);
    }

    fn on_alternate(&self) -> bool {
        self.terminal.active_screen_kind() == ScreenKind::Alternate
    }

    fn take_page(&mut self, rows: Vec<Row>) -> Page {
        self.obey("\x1b8");
        Page { rows, saved_cursor: self.take_cursor() }
    }

    /// avt shows its pen only by what it does to a cell, so this spoils the first one in the cursor's row.
    fn take_cursor(&mut self) -> Cursor {
        let avt::Cursor { row, mut col, .. } = self.terminal.cursor();
        let cells = self.cells_of(row);
        let mut after = None;
        if col >= cells.len() {
            col = cells.iter().rposition(|cell| cell.width() > 0).unwrap_or(0);
            after = cells.get(col..).map(|last| self.cells.span(last));
        }
        self.obey("\r\x1b[X");
        let pen = self.cells_of(row).first().map(|cell| pen(cell.pen())).unwrap_or_default();
        Cursor { row, col, pen, after }
    }

    fn cells_of(&self, row: usize) -> &[Cell] {
        self.terminal.screen().row(row).map_or(&[], avt::Row::cells)
    }
}

impl Cells {
    fn row(&self, row: &avt::Row) -> Row {
        let (cells, wraps) = (row.cells(), row.wraps_to_next());
        let shows = |cell: &Cell| wraps || !is_erased(cell) || cell.pen().background().is_some();
        let used = cells.iter().rposition(shows).map_or(0, |last| last + 1);
        let spans = cells[..used].chunk_by(look_alike).map(|cells| self.span(cells)).collect();
        Row { spans, full: used == cells.len(), wraps }
    }

    fn span(&self, cells: &[Cell]) -> Span {
        let mut text = String::with_capacity(cells.len());
        cells.iter().filter(|cell| cell.width() > 0).for_each(|cell| self.stand_ins.decode(cell.char(), &mut text));
        let erased = is_erased(&cells[0]);
        // avt erases with the whole pen, but terminals use only its background.
        let pen = if erased { background(cells[0].pen()) } else { pen(cells[0].pen()) };
        Span { pen, text, erased }
    }
}

impl Observer for Cells {
    type Output = ();

    fn evicted(&mut self, _: &mut Observation, row: &avt::Row) {
        if let Some(mut scrollback) = self.scrollback.take() {
            scrollback.push(self.row(row));
            self.scrollback = Some(scrollback);
        }
    }

    fn end(&mut self, _: &mut Observation) {}
}

fn is_erased(cell: &Cell) -> bool {
    cell.char() == ' ' && cell.width() == 1
}

fn look_alike(a: &Cell, b: &Cell) -> bool {
    match (is_erased(a), is_erased(b)) {
        (true, true) => a.pen().background() == b.pen().background(),
        (false, false) => a.pen() == b.pen(),
        _ => false,
    }
}

fn pen(pen: &avt::Pen) -> Pen {
    let attributes = [
        (pen.is_bold(), 1),
        (pen.is_faint(), 2),
        (pen.is_italic(), 3),
        (pen.is_underline(), 4),
        (pen.is_blink(), 5),
        (pen.is_inverse(), 7),
        (pen.is_strikethrough(), 9),
    ];
    let mut whole = background(pen);
    whole.params += &colour(pen.foreground(), 30);
    for (_, param) in attributes.iter().filter(|(on, _)| *on) {
        let _ = write!(whole.params, ";{param}");
    }
    whole
}

fn background(pen: &avt::Pen) -> Pen {
    Pen { params: colour(pen.background(), 40), has_background: pen.background().is_some() }
}

fn colour(colour: Option<Color>, base: u8) -> String {
    match colour {
        None => String::new(),
        Some(Color::Indexed(index @ ..8)) => format!(";{}", base + index),
        Some(Color::Indexed(index @ 8..16)) => format!(";{}", base + 60 + index - 8),
        Some(Color::Indexed(index)) => format!(";{};5;{index}", base + 8),
        Some(Color::RGB(rgb)) => format!(";{};2;{};{};{}", base + 8, rgb.r, rgb.g, rgb.b),
    }
}

/// avt obeys C1 controls, which `Modes` and most terminals do not.
fn decode(bytes: &[u8]) -> String {
    let mut text = String::from_utf8_lossy(bytes).into_owned();
    if memchr::memchr(0xc2, bytes).is_some() {
        text.retain(|ch| !('\u{80}'..='\u{9f}').contains(&ch));
    }
    text
}

fn cost(function: &Function, size: Size) -> usize {
    use Function::*;
    let (rows, cols) = (usize::from(size.rows), usize::from(size.cols));
    let switches = |mode: &DecMode| matches!(mode, DecMode::AltScreenBuffer | DecMode::SaveCursorAltScreenBuffer);
    match function {
        Ris | Decaln | Ed(_) => 2 * rows * cols,
        Decset(modes) if modes.as_slice().iter().any(switches) => rows * cols,
        Il(count) | Dl(count) | Su(count) | Sd(count) => rows + usize::from(*count).clamp(1, rows) * cols,
        Lf | Nel | Ri => rows + cols,
        Rep(count) => 8 * usize::from(*count).min(cols),
        El(_) | Ech(_) | Ich(_) | Dch(_) => cols,
        _ => 1,
    }
}
