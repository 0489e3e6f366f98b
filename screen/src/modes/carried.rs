//! The modes that the cursor carries, which are saved and restored with it.

use super::scanner::HAS_PARTS;
use crate::put;

/// Origin mode, character sets, and which parts of the pen are not the default. The bits are stored.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub(crate) struct Carried(pub(super) u16);

pub(super) const ORIGIN: u16 = 1 << 0;
pub(super) const G0_LINES: u16 = 1 << 1;
pub(super) const G1_LINES: u16 = 1 << 2;
pub(super) const SHIFTED_OUT: u16 = 1 << 3;
const INTENSITY: u16 = 1 << 4;
const ITALIC: u16 = 1 << 5;
const UNDERLINE: u16 = 1 << 6;
const BLINK: u16 = 1 << 7;
const REVERSE: u16 = 1 << 8;
const CONCEAL: u16 = 1 << 9;
const STRIKE: u16 = 1 << 10;
const OVERLINE: u16 = 1 << 11;
const FOREGROUND: u16 = 1 << 12;
const BACKGROUND: u16 = 1 << 13;
const UNDERLINE_COLOUR: u16 = 1 << 14;
pub(super) const PEN: u16 = 0x7ff0;

impl Carried {
    pub(super) fn has(self, bits: u16) -> bool {
        self.0 & bits != 0
    }

    pub(super) fn set(&mut self, bits: u16, on: bool) {
        self.0 = if on { self.0 | bits } else { self.0 & !bits };
    }

    pub(crate) fn origin(self) -> bool {
        self.has(ORIGIN)
    }

    #[inline]
    pub(super) fn select_pen(&mut self, params: &[u16]) {
        let mut params = params.iter();
        while let Some(&param) = params.next() {
            let (set, cleared) = EFFECTS.get(usize::from(param & !HAS_PARTS)).copied().unwrap_or_default();
            self.0 = self.0 & !cleared | set;
            if matches!(param, 38 | 48 | 58) {
                let components = if params.next() == Some(&2) { 3 } else { 1 };
                params.nth(components - 1);
            }
        }
    }

    /// Whether the foreground, and the background, is other than the default.
    pub(super) fn colours(self) -> [bool; 2] {
        [self.has(FOREGROUND), self.has(BACKGROUND)]
    }

    pub(super) fn restore_attributes(self, out: &mut Vec<u8>) {
        for param in [1, 3, 4, 5, 7, 8, 9, 53].into_iter().filter(|&param| self.has(EFFECTS[param].0)) {
            put!(out, "\x1b[{param}m");
        }
    }

    pub(crate) fn restore_charsets(self, out: &mut Vec<u8>) {
        self.write_charsets(["\x1b(0", "\x1b)0", "\x0e"], out);
    }

    pub(crate) fn undo_charsets(self, out: &mut Vec<u8>) {
        self.write_charsets(["\x1b(B", "\x1b)B", "\x0f"], out);
    }

    fn write_charsets(self, sequences: [&str; 3], out: &mut Vec<u8>) {
        for (bit, sequence) in [G0_LINES, G1_LINES, SHIFTED_OUT].into_iter().zip(sequences) {
            if self.has(bit) {
                put!(out, "{sequence}");
            }
        }
    }
}

/// The bits that each SGR parameter sets and clears. A table, since branches mispredict on coloured logs.
const EFFECTS: [(u16, u16); 108] = {
    let mut effects = [(0, 0); 108];
    let mut param = 0;
    while param < effects.len() {
        effects[param] = match param {
            0 => (0, PEN),
            1 | 2 => (INTENSITY, 0),
            3 => (ITALIC, 0),
            4 | 21 => (UNDERLINE, 0),
            5 | 6 => (BLINK, 0),
            7 => (REVERSE, 0),
            8 => (CONCEAL, 0),
            9 => (STRIKE, 0),
            22 => (0, INTENSITY),
            23 => (0, ITALIC),
            24 => (0, UNDERLINE),
            25 => (0, BLINK),
            27 => (0, REVERSE),
            28 => (0, CONCEAL),
            29 => (0, STRIKE),
            30..=38 | 90..=97 => (FOREGROUND, 0),
            39 => (0, FOREGROUND),
            40..=48 | 100..=107 => (BACKGROUND, 0),
            49 => (0, BACKGROUND),
            53 => (OVERLINE, 0),
            55 => (0, OVERLINE),
            58 => (UNDERLINE_COLOUR, 0),
            59 => (0, UNDERLINE_COLOUR),
            _ => (0, 0),
        };
        param += 1;
    }
    effects
};
