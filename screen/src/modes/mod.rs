//! Follows the modes that output sets in a terminal, without emulating its screen.

pub(crate) mod carried;
mod colours;
mod keyboard;
pub(crate) mod scanner;
mod sequences;
pub(crate) mod state;
mod stored;

use colours::Colours;
use scanner::{Event, Place, Scanner};
use state::State;
use stored::field;

const COLOURS: usize = State::BYTES + Scanner::BYTES;

/// The modes that a stream of output has left a terminal in.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub struct Modes {
    pub(crate) state: State,
    scanner: Scanner,
    colours: Colours,
}

impl Modes {
    pub const BYTES: usize = State::BYTES + Scanner::BYTES + Colours::BYTES;

    /// Follows more output, without allocating. Any chunking gives the same result.
    ///
    /// A sequence's first 16 parameters count, and a control string is taken to end after 16 MiB.
    pub fn feed(&mut self, bytes: &[u8]) {
        self.scanner.scan(bytes, |event| {
            if let Event::Sgr(params) = event {
                self.colours.select(params);
            }
            self.state.apply(event);
        });
        // A colour that nothing can bring back is forgotten, so that equal states compare equal.
        for (layer, colour) in self.colours.0.iter_mut().enumerate() {
            if !self.state.saved.into_iter().chain([self.state.carried]).any(|carried| carried.colours()[layer]) {
                *colour = [0; 4];
            }
        }
    }

    /// The whole state, in a format that outlives the process. Numbers are little-endian; all zeros is the default.
    ///
    /// | Bytes | Content |
    /// |---|---|
    /// | 0..4 | Bit n: entry n of `SWITCHES` is changed. Bit 31: the region was set on the alternate screen |
    /// | 4 | Alternate screen: none, 47, 1047, 1049 |
    /// | 5 | Mouse mode: none, 9, 1000, 1001, 1002, 1003 |
    /// | 6, 7 | Cursor shape; modifyOtherKeys level |
    /// | 8..12 | The scroll region's top and bottom rows, 0 for the screen's edge |
    /// | 12..18 | The bits of `Carried`: present, saved on the main screen, saved on the alternate one |
    /// | 18..28 | Kitty keyboard stacks, main then alternate: the depth, then four sets of flags |
    /// | 28 | Inside: text, an escape sequence, CSI, OSC, another control string |
    /// | 29, 30, 31 | The unfinished sequence's private marker, intermediate and number of parameters |
    /// | 32..64 | Its 16 parameters or, in the first four bytes, a control string's length |
    /// | 64..72 | The last foreground and background colours, as `Colours` describes |
    pub fn to_bytes(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..State::BYTES].copy_from_slice(&self.state.to_bytes());
        bytes[State::BYTES..COLOURS].copy_from_slice(&self.scanner.to_bytes());
        bytes[COLOURS..].copy_from_slice(self.colours.0.as_flattened());
        bytes
    }

    /// Reads what [`Modes::to_bytes`] wrote. Any other bytes give some valid state.
    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Modes {
        Modes {
            state: State::from_bytes(&field(bytes, 0)),
            scanner: Scanner::from_bytes(&field(bytes, State::BYTES)),
            colours: Colours([COLOURS, COLOURS + 4].map(|at| field(bytes, at))),
        }
    }

    /// Whether the output so far ends outside any escape sequence or control string.
    pub fn is_between_sequences(&self) -> bool {
        self.place() == Place::Text
    }

    pub fn alternate_screen(&self) -> bool {
        self.state.alternate.is_some()
    }

    /// Appends what puts a default terminal into these modes, apart from synchronized output.
    ///
    /// The pen comes back roughly: faint as bold, any underline as a single one, and without a colour that was given
    /// with colons.
    pub fn restore(&self, out: &mut Vec<u8>) {
        self.state.restore_screen_choice(out);
        self.state.restore_addressing(out);
        self.state.restore_rest(out);
        self.state.carried.restore_attributes(out);
        self.colours.restore(self.state.carried.colours(), out);
    }

    /// Appends what takes a terminal from these modes to the defaults, leaving the main screen's cursor in place.
    /// Appends nothing if they are the defaults. The caller first ends any unfinished sequence.
    pub fn undo(&self, out: &mut Vec<u8>) {
        self.state.undo(out);
    }

    pub(crate) fn place(&self) -> Place {
        self.scanner.place
    }
}
