//! The modes themselves, and how each escape sequence changes them.

use super::carried::{Carried, G0_LINES, G1_LINES, ORIGIN, SHIFTED_OUT};
use super::keyboard::KeyboardStack;
use super::scanner::{Event, HAS_PARTS};

/// A mode that is either at its default or not, independently of the others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Switch {
    pub(super) private: bool,
    pub(super) number: u16,
    pub(super) default: bool,
}

const fn private(number: u16, default: bool) -> Switch {
    Switch { private: true, number, default }
}

const CURSOR_KEYS: Switch = private(1, false);
const AUTOWRAP: Switch = private(7, true);
const CURSOR_VISIBLE: Switch = private(25, true);
pub(super) const KEYPAD: Switch = private(66, false);
pub(super) const SYNCHRONIZED: Switch = private(2026, false);
const INSERT: Switch = Switch { private: false, number: 4, default: false };

/// A switch's index is its stored bit, so add only at the end.
pub(super) const SWITCHES: [Switch; 18] = [
    CURSOR_KEYS,
    AUTOWRAP,
    CURSOR_VISIBLE,
    KEYPAD,
    SYNCHRONIZED,
    INSERT,
    Switch { private: false, number: 20, default: false }, // line feed also returns
    private(5, false),                                     // reverse video
    private(12, false),                                    // blinking cursor
    private(1004, false),                                  // focus reports
    private(1007, false),                                  // alternate scroll
    private(2004, false),                                  // bracketed paste
    // Mouse encodings, the best last, since in some terminals the last one set wins.
    private(1005, false),
    private(1015, false),
    private(1006, false),
    private(1016, false),
    private(2031, false), // colour scheme reports
    private(2048, false), // size reports
];

/// Each of these replaces the others.
pub(super) const MOUSE_MODES: [u16; 5] = [9, 1000, 1001, 1002, 1003];
pub(super) const ALTERNATE_MODES: [u16; 3] = [47, 1047, 1049];

/// Rows count from 1, and 0 is the screen's edge.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub(super) struct Region {
    pub(super) top: u16,
    pub(super) bottom: u16,
    pub(super) set_on_alternate: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub(crate) struct State {
    /// A bit for each of `SWITCHES` that is not at its default.
    pub(super) switches: u32,
    /// The mode number by which the alternate screen was entered.
    pub(super) alternate: Option<u16>,
    pub(super) mouse: Option<u16>,
    pub(super) cursor_shape: u8,
    pub(super) modify_other_keys: u8,
    pub(super) region: Region,
    pub(crate) carried: Carried,
    /// For the main screen, then the alternate one; likewise `keyboard`.
    pub(crate) saved: [Carried; 2],
    pub(super) keyboard: [KeyboardStack; 2],
}

impl State {
    #[inline(always)]
    pub(super) fn apply(&mut self, event: Event) {
        match event {
            Event::Sgr(params) => self.carried.select_pen(params),
            Event::Csi { marker, params, intermediate, last } => self.csi(marker, params, intermediate, last),
            Event::Escape { intermediate, last } => self.escape(intermediate, last),
            Event::Shift { out } => self.carried.set(SHIFTED_OUT, out),
        }
    }

    fn escape(&mut self, intermediate: u8, last: u8) {
        match (intermediate, last) {
            (0, b'7') => self.save_cursor(),
            (0, b'8') => self.restore_cursor(),
            (0, b'=' | b'>') => self.switch(true, KEYPAD.number, last == b'='),
            (0, b'c') => *self = State::default(),
            (b'(', _) => self.carried.set(G0_LINES, last == b'0'),
            (b')', _) => self.carried.set(G1_LINES, last == b'0'),
            _ => {}
        }
    }

    fn csi(&mut self, marker: u8, params: &[u16], intermediate: u8, last: u8) {
        let param = |n: usize| params.get(n).map_or(0, |param| param & !HAS_PARTS);
        let screen = self.screen();
        match (marker, intermediate, last) {
            (b'?', 0, b'h' | b'l') => params.iter().for_each(|&mode| self.private_mode(mode, last == b'h')),
            (0, 0, b'h' | b'l') => params.iter().for_each(|&mode| self.switch(false, mode, last == b'h')),
            (0, 0, b'r') => self.set_region(param(0), param(1)),
            (0, 0, b's') => self.save_cursor(),
            (0, 0, b'u') => self.restore_cursor(),
            (0, b' ', b'q') => self.cursor_shape = u8::try_from(param(0)).unwrap_or(0),
            (0, b'!', b'p') => self.soft_reset(),
            (b'>', 0, b'm') if matches!(param(0), 0 | 4) => {
                self.modify_other_keys = u8::try_from(param(1)).ok().filter(|_| param(0) == 4).unwrap_or(0);
            }
            (b'>', 0, b'n') if param(0) == 4 => self.modify_other_keys = 0,
            (b'>', 0, b'u') => self.keyboard[screen].push(param(0)),
            (b'<', 0, b'u') => self.keyboard[screen].pop(param(0).max(1)),
            (b'=', 0, b'u') => self.keyboard[screen].change(param(0), param(1)),
            _ => {}
        }
    }

    fn private_mode(&mut self, mode: u16, on: bool) {
        match (mode, on) {
            (6, _) => self.carried.set(ORIGIN, on),
            (1048, true) => self.save_cursor(),
            (1048, false) => self.restore_cursor(),
            (_, true) if ALTERNATE_MODES.contains(&mode) => self.enter_alternate(mode),
            (_, false) if ALTERNATE_MODES.contains(&mode) => self.leave_alternate(mode),
            _ if MOUSE_MODES.contains(&mode) => self.mouse = on.then_some(mode),
            _ => self.switch(true, mode, on),
        }
    }

    fn switch(&mut self, private: bool, number: u16, on: bool) {
        if let Some(bit) = SWITCHES.iter().position(|switch| (switch.private, switch.number) == (private, number)) {
            self.switches = self.switches & !(1 << bit) | u32::from(on != SWITCHES[bit].default) << bit;
        }
    }

    fn enter_alternate(&mut self, mode: u16) {
        if mode == 1049 {
            self.save_cursor();
        }
        self.alternate.get_or_insert(mode);
    }

    fn leave_alternate(&mut self, mode: u16) {
        // Full-screen programs give up their region by naming the first and last rows. The terminal forgets that
        // when it is resized; we see no resize, and would later confine a taller window to the old height.
        if self.region.set_on_alternate && self.region.top == 0 {
            self.region = Region::default();
        }
        self.region.set_on_alternate = false;
        self.alternate = None;
        self.keyboard[1] = KeyboardStack::default();
        self.saved[1] = Carried::default();
        if mode == 1049 {
            self.restore_cursor();
        }
    }

    fn set_region(&mut self, top: u16, bottom: u16) {
        if bottom == 0 || top.max(1) < bottom {
            let top = if top == 1 { 0 } else { top };
            self.region = Region { top, bottom, set_on_alternate: self.alternate.is_some() && (top, bottom) != (0, 0) };
        }
    }

    fn soft_reset(&mut self) {
        for switch in [CURSOR_KEYS, AUTOWRAP, CURSOR_VISIBLE, KEYPAD, INSERT] {
            self.switch(switch.private, switch.number, switch.default);
        }
        self.region = Region::default();
        self.carried = Carried::default();
        self.save_cursor();
    }

    fn save_cursor(&mut self) {
        self.saved[self.screen()] = self.carried;
    }

    fn restore_cursor(&mut self) {
        self.carried = self.saved[self.screen()];
    }

    fn screen(&self) -> usize {
        usize::from(self.alternate.is_some())
    }
}

#[cfg(feature = "emulator")]
impl State {
    /// The row, from 0, at which cursor addressing starts.
    pub(crate) fn origin_row(&self) -> usize {
        if self.carried.origin() { usize::from(self.region.top.saturating_sub(1)) } else { 0 }
    }

    pub(crate) fn forget_region(&mut self) {
        self.region = Region::default();
    }

    /// Only the switches that bear on drawing.
    pub(crate) fn drawing_switches(&self) -> State {
        let drawing = |switch: &Switch| [AUTOWRAP, CURSOR_VISIBLE, SYNCHRONIZED, INSERT].contains(switch);
        let mask = SWITCHES.iter().rev().fold(0, |mask, switch| mask << 1 | u32::from(drawing(switch)));
        State { switches: self.switches & mask, ..State::default() }
    }
}
