//! One screen's stack of flags in the kitty keyboard protocol.

use crate::put;

const MAX_DEPTH: u8 = 3;
const KNOWN_FLAGS: u8 = 0b1_1111;

/// `flags[0]` applies while nothing is pushed. Entries above `depth` are zero.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub(super) struct KeyboardStack {
    depth: u8,
    flags: [u8; MAX_DEPTH as usize + 1],
}

impl KeyboardStack {
    pub(super) fn push(&mut self, flags: u16) {
        if self.depth == MAX_DEPTH {
            self.flags[1..].rotate_left(1);
        } else {
            self.depth += 1;
        }
        self.change(flags, 1);
    }

    pub(super) fn pop(&mut self, count: u16) {
        match u8::try_from(count).ok().and_then(|count| self.depth.checked_sub(count)) {
            Some(depth) => {
                self.depth = depth;
                self.flags[usize::from(depth) + 1..].fill(0);
            }
            None => *self = KeyboardStack::default(),
        }
    }

    pub(super) fn change(&mut self, flags: u16, how: u16) {
        let flags = flags.to_le_bytes()[0] & KNOWN_FLAGS;
        let top = &mut self.flags[usize::from(self.depth)];
        match how {
            0 | 1 => *top = flags,
            2 => *top |= flags,
            3 => *top &= !flags,
            _ => {}
        }
    }

    pub(super) fn restore(self, out: &mut Vec<u8>) {
        if self.flags[0] != 0 {
            put!(out, "\x1b[={};1u", self.flags[0]);
        }
        for flags in &self.flags[1..=usize::from(self.depth)] {
            put!(out, "\x1b[>{flags}u");
        }
    }

    pub(super) fn undo(self, out: &mut Vec<u8>) {
        if self.depth > 0 {
            put!(out, "\x1b[<{}u", self.depth);
        }
        // A full stack may have been deeper than is recorded.
        if self.flags[0] != 0 || self.depth == MAX_DEPTH {
            put!(out, "\x1b[=0;1u");
        }
    }

    pub(super) fn to_bytes(self) -> [u8; 5] {
        let [a, b, c, d] = self.flags;
        [self.depth, a, b, c, d]
    }

    pub(super) fn from_bytes([depth, flags @ ..]: [u8; 5]) -> KeyboardStack {
        let mut stack = KeyboardStack { depth: depth.min(MAX_DEPTH), flags: flags.map(|flags| flags & KNOWN_FLAGS) };
        stack.pop(0);
        stack
    }
}
