//! Finds escape sequences in a byte stream, in a fixed amount of memory and across any chunking.

use memchr::memchr3;

pub(crate) const ESC: u8 = 0x1b;
const BEL: u8 = 0x07;
const SHIFT_OUT: u8 = 0x0e;
const SHIFT_IN: u8 = 0x0f;
const CAN: u8 = 0x18;
const SUB: u8 = 0x1a;

const MAX_PARAMS: u8 = 16;
const MAX_VALUE: u16 = 0x7fff;
/// Marks a parameter with `:` parts, which are not kept.
pub(super) const HAS_PARTS: u16 = 0x8000;
/// Large enough for an inline image. A longer string has most likely lost its terminator.
const MAX_STRING: u32 = 16 << 20;
/// Stands for a marker or intermediate that no known sequence has.
const MALFORMED: u8 = 0xff;

#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub(crate) enum Place {
    #[default]
    Text = 0,
    Escape = 1,
    Csi = 2,
    /// Unlike the other control strings, this one also ends at BEL.
    Osc = 3,
    OtherString = 4,
}

pub(super) enum Event<'a> {
    Shift { out: bool },
    Sgr(&'a [u16]),
    Escape { intermediate: u8, last: u8 },
    Csi { marker: u8, params: &'a [u16], intermediate: u8, last: u8 },
}

/// Fields that the present place does not use are zero, so that equal states compare equal.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub(super) struct Scanner {
    pub(super) place: Place,
    marker: u8,
    intermediate: u8,
    /// Parameters begun so far; one more than `MAX_PARAMS` once some were dropped.
    count: u8,
    params: [u16; MAX_PARAMS as usize],
    string_length: u32,
}

impl Scanner {
    pub(super) const BYTES: usize = 36;

    #[inline]
    pub(super) fn scan(&mut self, mut bytes: &[u8], mut on: impl FnMut(Event)) {
        while !bytes.is_empty() {
            bytes = match self.place {
                Place::Text => self.text(bytes, &mut on),
                Place::Escape => self.escape(bytes, &mut on),
                Place::Csi => self.csi(bytes, &mut on),
                Place::Osc | Place::OtherString => self.string(bytes),
            };
        }
    }

    #[inline]
    fn text<'a>(&mut self, mut bytes: &'a [u8], on: &mut impl FnMut(Event)) -> &'a [u8] {
        while let Some(at) = memchr3(ESC, SHIFT_OUT, SHIFT_IN, bytes) {
            match &bytes[at..] {
                [ESC, b'[', rest @ ..] => {
                    let Some(after) = whole_sgr(rest, on) else {
                        self.place = Place::Csi;
                        return rest;
                    };
                    bytes = after;
                    continue;
                }
                [ESC, rest @ ..] => {
                    self.place = Place::Escape;
                    return rest;
                }
                _ => on(Event::Shift { out: bytes[at] == SHIFT_OUT }),
            }
            bytes = &bytes[at + 1..];
        }
        &[]
    }

    fn escape<'a>(&mut self, bytes: &'a [u8], on: &mut impl FnMut(Event)) -> &'a [u8] {
        match (self.intermediate, bytes[0]) {
            (_, byte @ (..0x20 | 0x7f)) => self.control(byte, on),
            (_, byte @ 0x20..0x30) => self.note_intermediate(byte),
            (0, b'[') => self.enter(Place::Csi),
            (0, b']') => self.enter(Place::Osc),
            // `k` opens the window title of screen and tmux.
            (0, b'P' | b'X' | b'^' | b'_' | b'k') => self.enter(Place::OtherString),
            (intermediate, last) => {
                on(Event::Escape { intermediate, last });
                self.enter(Place::Text);
            }
        }
        &bytes[1..]
    }

    #[inline]
    fn csi<'a>(&mut self, mut bytes: &'a [u8], on: &mut impl FnMut(Event)) -> &'a [u8] {
        while let [byte, rest @ ..] = bytes {
            match *byte {
                b'0'..=b'9' => {
                    bytes = self.number(bytes);
                    continue;
                }
                b';' => self.count = (self.count.max(1) + 1).min(MAX_PARAMS + 1),
                last @ (0x40..=0x7e | 0x80..) => {
                    let params = &self.params[..usize::from(self.count.clamp(1, MAX_PARAMS))];
                    on(match (self.marker, self.intermediate, last) {
                        (0, 0, b'm') => Event::Sgr(params),
                        (marker, intermediate, _) => Event::Csi { marker, params, intermediate, last },
                    });
                    self.enter(Place::Text);
                    return rest;
                }
                b':' => self.param().into_iter().for_each(|param| *param |= HAS_PARTS),
                b'<'..=b'?' => self.marker = if self.count == 0 && self.marker == 0 { *byte } else { MALFORMED },
                0x20..0x30 => self.note_intermediate(*byte),
                _ => {
                    self.control(*byte, on);
                    return rest;
                }
            }
            bytes = rest;
        }
        bytes
    }

    #[inline]
    fn param(&mut self) -> Option<&mut u16> {
        self.count = self.count.max(1);
        self.params.get_mut(usize::from(self.count) - 1)
    }

    #[inline]
    fn number<'a>(&mut self, mut bytes: &'a [u8]) -> &'a [u8] {
        let param = self.param().filter(|param| **param <= MAX_VALUE);
        let mut value = param.as_deref().map_or(0, |&param| u32::from(param));
        while let [digit @ b'0'..=b'9', rest @ ..] = bytes {
            value = (value * 10 + u32::from(digit - b'0')).min(MAX_VALUE.into());
            bytes = rest;
        }
        if let Some(param) = param {
            *param = u16::try_from(value).unwrap_or(MAX_VALUE);
        }
        bytes
    }

    fn string<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let ends = |&byte: &u8| matches!(byte, ESC | CAN | SUB) || (byte == BEL && self.place == Place::Osc);
        let room = (MAX_STRING - self.string_length) as usize;
        let body = &bytes[..bytes.len().min(room)];
        if let Some(at) = body.iter().position(ends) {
            self.enter(if body[at] == ESC { Place::Escape } else { Place::Text });
            return &bytes[at + 1..];
        }
        self.string_length += u32::try_from(body.len()).unwrap_or(0);
        if body.len() == room {
            self.enter(Place::Text);
        }
        &bytes[body.len()..]
    }

    /// Terminals obey a control character in the middle of a sequence.
    fn control(&mut self, byte: u8, on: &mut impl FnMut(Event)) {
        match byte {
            ESC => self.enter(Place::Escape),
            CAN | SUB => self.enter(Place::Text),
            SHIFT_OUT | SHIFT_IN => on(Event::Shift { out: byte == SHIFT_OUT }),
            _ => {}
        }
    }

    fn note_intermediate(&mut self, byte: u8) {
        self.intermediate = if self.intermediate == 0 { byte } else { MALFORMED };
    }

    #[inline]
    fn enter(&mut self, place: Place) {
        *self = Scanner { place, ..Scanner::default() };
    }

    pub(super) fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..4].copy_from_slice(&[self.place as u8, self.marker, self.intermediate, self.count]);
        match self.place {
            Place::Osc | Place::OtherString => bytes[4..8].copy_from_slice(&self.string_length.to_le_bytes()),
            _ => bytes[4..].copy_from_slice(self.params.map(u16::to_le_bytes).as_flattened()),
        }
        bytes
    }

    pub(super) fn from_bytes(bytes: &[u8; Self::BYTES]) -> Scanner {
        let [place, marker, intermediate, count, a, b, c, d, ..] = *bytes;
        let string_length = u32::from_le_bytes([a, b, c, d]).min(MAX_STRING - 1);
        let params = std::array::from_fn(|n| u16::from_le_bytes([bytes[4 + 2 * n], bytes[5 + 2 * n]]));
        let count = count.min(MAX_PARAMS + 1);
        let empty = Scanner::default();
        match place {
            1 => Scanner { place: Place::Escape, intermediate, ..empty },
            2 => Scanner { place: Place::Csi, marker, intermediate, count, params, ..empty },
            3 => Scanner { place: Place::Osc, string_length, ..empty },
            4 => Scanner { place: Place::OtherString, string_length, ..empty },
            _ => empty,
        }
    }
}

/// Reads a plain SGR sequence that is all in `bytes`, and returns what follows it. Nearly every sequence in bulk
/// output is one, and this way it does not pass through the scanner's resumable state.
#[inline]
fn whole_sgr<'a>(bytes: &'a [u8], on: &mut impl FnMut(Event)) -> Option<&'a [u8]> {
    let mut params = [0; MAX_PARAMS as usize];
    let (mut count, mut value) = (0, 0);
    for (at, &byte) in bytes.iter().enumerate() {
        match byte {
            b'0'..=b'9' if value < 100 => value = value * 10 + u16::from(byte - b'0'),
            b';' | b'm' => {
                *params.get_mut(count)? = value;
                (count, value) = (count + 1, 0);
                if byte == b'm' {
                    on(Event::Sgr(&params[..count]));
                    return Some(&bytes[at + 1..]);
                }
            }
            _ => break,
        }
    }
    None
}
