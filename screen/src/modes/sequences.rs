//! Writes the escape sequences that set modes and that undo them.

use super::carried::{Carried, PEN};
use super::state::{KEYPAD, MOUSE_MODES, Region, SWITCHES, SYNCHRONIZED, State, Switch};
use crate::put;

impl State {
    /// The first of three steps, between which a repaint draws.
    pub(crate) fn restore_screen_choice(&self, out: &mut Vec<u8>) {
        self.keyboard[0].restore(out);
        if let Some(mode) = self.alternate {
            put!(out, "\x1b[?{mode}h");
            self.keyboard[1].restore(out);
        }
    }

    /// Moves the cursor.
    pub(crate) fn restore_addressing(&self, out: &mut Vec<u8>) {
        match self.region {
            Region { top: 0, bottom: 0, .. } => {}
            Region { top, bottom: 0, .. } => put!(out, "\x1b[{top}r"),
            Region { top, bottom, .. } => put!(out, "\x1b[{};{bottom}r", top.max(1)),
        }
        if self.carried.origin() {
            put!(out, "\x1b[?6h");
        }
    }

    pub(crate) fn restore_rest(&self, out: &mut Vec<u8>) {
        if let Some(mode) = self.mouse {
            put!(out, "\x1b[?{mode}h");
        }
        // Synchronized output would hold back the repaint itself.
        for switch in self.changed_switches().filter(|&switch| switch != SYNCHRONIZED) {
            switch.write(!switch.default, out);
        }
        if self.cursor_shape != 0 {
            put!(out, "\x1b[{} q", self.cursor_shape);
        }
        if self.modify_other_keys != 0 {
            put!(out, "\x1b[>4;{}m", self.modify_other_keys);
        }
        self.carried.restore_charsets(out);
    }

    pub(crate) fn undo(&self, out: &mut Vec<u8>) {
        let mut carried = self.carried;
        if let Some(mode) = self.alternate {
            self.keyboard[1].undo(out);
            put!(out, "\x1b[?{mode}l");
            if mode == 1049 {
                // Terminals differ in how much of the saved state that brings back.
                carried = Carried(carried.0 | self.saved[0].0);
            }
        }
        self.keyboard[0].undo(out);
        if self.region != Region::default() {
            put!(out, "\x1b7\x1b[r\x1b8");
        }
        if carried.origin() {
            // Resetting the mode would home the cursor, and restoring the cursor would set the mode again.
            // A soft reset does neither, though in some terminals it turns autowrap off.
            put!(out, "\x1b[!p\x1b[?7h");
        }
        if carried.has(PEN) {
            put!(out, "\x1b[m");
        }
        carried.undo_charsets(out);
        if self.mouse.is_some() {
            // Some terminals keep these independently of each other.
            MOUSE_MODES.iter().for_each(|mode| put!(out, "\x1b[?{mode}l"));
        }
        if self.cursor_shape != 0 {
            put!(out, "\x1b[0 q");
        }
        if self.modify_other_keys != 0 {
            put!(out, "\x1b[>4m");
        }
        self.changed_switches().for_each(|switch| switch.write(switch.default, out));
    }

    fn changed_switches(&self) -> impl Iterator<Item = Switch> {
        SWITCHES.into_iter().enumerate().filter(|(bit, _)| self.switches >> bit & 1 == 1).map(|(_, switch)| switch)
    }
}

impl Switch {
    fn write(self, on: bool, out: &mut Vec<u8>) {
        if self == KEYPAD {
            // More terminals know this form than the numbered one.
            put!(out, "\x1b{}", if on { '=' } else { '>' });
        } else {
            put!(out, "\x1b[{}{}{}", if self.private { "?" } else { "" }, self.number, if on { 'h' } else { 'l' });
        }
    }
}
