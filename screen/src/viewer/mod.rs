//! Keeps track of what a viewer has put on its local terminal, and works out what to write to change it.

mod banner;
mod draw;
mod emulator;
mod picture;
mod recent;
mod repaint;
mod replay;
mod size;
mod unfinished;

use banner::Banner;
use recent::Recent;
use repaint::Placing;
pub use size::Size;

/// What a terminal of this size shows after `history`, as lines of plain text.
pub fn text(history: &[u8], size: Size) -> String {
    let recording = replay::Recording { modes: crate::Modes::default(), bytes: history, sizes: &[(0, size.usable())] };
    let picture = recording.replay(false);
    let rows =
        picture.visible_rows().iter().map(|row| row.spans.iter().map(|span| span.text.as_str()).collect::<String>());
    rows.map(|row| row.trim_end().to_owned() + "\n").collect::<String>().trim_end().to_owned() + "\n"
}

/// What a viewer has put on its local terminal.
///
/// The caller writes all the bytes that a method returns, and does not pass them to [`Screen::shown`].
pub struct Screen {
    recent: Recent,
    banner: Option<Banner>,
}

impl Screen {
    /// Takes the terminal to be in its default modes, with the cursor at the start of a line.
    pub fn new(size: Size) -> Screen {
        Screen { recent: Recent::new(size.usable()), banner: None }
    }

    /// Notes the local terminal's new size. Show a banner again to fit it to that.
    pub fn resize(&mut self, size: Size) {
        self.recent.resize(size.usable());
    }

    /// Notes live output that the caller writes as it is, after hiding any banner. Nothing is emulated here.
    pub fn shown(&mut self, bytes: &[u8]) {
        self.recent.push(bytes);
    }

    /// Takes the local terminal from its present state to the one after `history`, which starts from default modes.
    ///
    /// With `scrollback`, what the terminal shows is pushed up, followed by the lines that scrolled off in `history`.
    /// Without it, only the screen is redrawn. The result holds no query, bell or clipboard write, and ends in
    /// whatever sequence or character `history` leaves unfinished. Of a history that would take more than about a
    /// second to emulate, only the end is drawn.
    pub fn repaint(&mut self, history: &[u8], written_at: Size, scrollback: bool) -> Vec<u8> {
        let mut out = self.leave();
        let left = out.len();
        let placing = if scrollback { Placing::Below { at_line_start: self.at_line_start() } } else { Placing::Over };
        repaint::repaint(history, written_at.usable(), self.recent.size(), placing, &mut out);
        self.shown(&out[left..]);
        out
    }

    /// What [`Screen::repaint`] needs to bring the present screen back, after something else has used the terminal.
    pub fn history(&self) -> (Vec<u8>, Size) {
        (self.recent.history(), self.recent.size())
    }

    /// Shows `text` in reverse video on the last row, or replaces the text that is there.
    pub fn show_banner(&mut self, text: &str) -> Vec<u8> {
        let mut out = Vec::new();
        let banner = self.banner.get_or_insert_with(|| Banner::put_up(&self.recent, &mut out));
        banner.write(text, &self.recent, &mut out);
        out
    }

    /// Undoes [`Screen::show_banner`], and takes up an unfinished sequence again. Empty if no banner is shown.
    ///
    /// On the alternate screen the covered row is drawn from the last MiB or two of output, so anything older is
    /// lost from it. On the main screen, most terminals lose a cursor position that the program had saved.
    pub fn hide_banner(&mut self) -> Vec<u8> {
        let mut out = Vec::new();
        if let Some(banner) = self.banner.take() {
            banner.take_down(&self.recent, &mut out);
            self.recent.unfinished().take_up(&mut out);
        }
        out
    }

    /// Whether the program, not a banner, is on the alternate screen.
    pub fn alternate_screen(&self) -> bool {
        self.recent.modes().alternate_screen()
    }

    /// Hides the banner, ends an unfinished sequence and undoes modes. Empty when there is nothing to undo.
    pub fn leave(&mut self) -> Vec<u8> {
        let mut out = Vec::new();
        if let Some(banner) = self.banner.take() {
            banner.take_down(&self.recent, &mut out);
        }
        let hidden = out.len();
        self.recent.unfinished().break_off(&mut out);
        self.recent.modes().undo(&mut out);
        self.shown(&out[hidden..]);
        out
    }

    /// Whether the cursor is at the start of a line, once any banner is hidden.
    pub fn at_line_start(&self) -> bool {
        self.recent.at_line_start()
    }
}
