//! The stored form of the modes, laid out as `Modes::to_bytes` describes.

use super::carried::Carried;
use super::keyboard::KeyboardStack;
use super::state::{ALTERNATE_MODES, MOUSE_MODES, Region, SWITCHES, State};

const REGION_SET_ON_ALTERNATE: u32 = 1 << 31;

impl State {
    pub(super) const BYTES: usize = 28;

    pub(super) fn to_bytes(self) -> [u8; Self::BYTES] {
        let flags = self.switches | if self.region.set_on_alternate { REGION_SET_ON_ALTERNATE } else { 0 };
        let words = [self.region.top, self.region.bottom, self.carried.0, self.saved[0].0, self.saved[1].0];
        let mut bytes = [0; Self::BYTES];
        bytes[..4].copy_from_slice(&flags.to_le_bytes());
        bytes[4] = encode_choice(self.alternate, &ALTERNATE_MODES);
        bytes[5] = encode_choice(self.mouse, &MOUSE_MODES);
        bytes[6] = self.cursor_shape;
        bytes[7] = self.modify_other_keys;
        bytes[8..18].copy_from_slice(words.map(u16::to_le_bytes).as_flattened());
        bytes[18..].copy_from_slice(self.keyboard.map(KeyboardStack::to_bytes).as_flattened());
        bytes
    }

    pub(super) fn from_bytes(bytes: &[u8; Self::BYTES]) -> State {
        let flags = u32::from_le_bytes(field(bytes, 0));
        let word = |at| u16::from_le_bytes(field(bytes, at));
        State {
            switches: flags & ((1 << SWITCHES.len()) - 1),
            alternate: decode_choice(bytes[4], &ALTERNATE_MODES),
            mouse: decode_choice(bytes[5], &MOUSE_MODES),
            cursor_shape: bytes[6],
            modify_other_keys: bytes[7],
            region: Region { top: word(8), bottom: word(10), set_on_alternate: flags & REGION_SET_ON_ALTERNATE != 0 },
            carried: Carried(word(12)),
            saved: [Carried(word(14)), Carried(word(16))],
            keyboard: [18, 23].map(|at| KeyboardStack::from_bytes(field(bytes, at))),
        }
    }
}

pub(super) fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|n| bytes[at + n])
}

fn encode_choice(choice: Option<u16>, modes: &[u16]) -> u8 {
    (1..).zip(modes).find(|&(_, &mode)| Some(mode) == choice).map_or(0, |(code, _)| code)
}

fn decode_choice(code: u8, modes: &[u16]) -> Option<u16> {
    modes.get(usize::from(code).checked_sub(1)?).copied()
}
