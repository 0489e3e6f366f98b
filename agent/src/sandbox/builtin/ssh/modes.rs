//! The terminal modes that come with an SSH client's request for a PTY (RFC 4254, section 8).

use rustix::termios::{InputModes as I, LocalModes as L, OutputModes as O, SpecialCodeIndex as S, Termios};

use super::message::Fields;

const KEYS: [(u8, S); 14] = [
    (1, S::VINTR),
    (2, S::VQUIT),
    (3, S::VERASE),
    (4, S::VKILL),
    (5, S::VEOF),
    (6, S::VEOL),
    (7, S::VEOL2),
    (8, S::VSTART),
    (9, S::VSTOP),
    (10, S::VSUSP),
    (12, S::VREPRINT),
    (13, S::VWERASE),
    (14, S::VLNEXT),
    (18, S::VDISCARD),
];
const INPUT: [(u8, I); 9] = [
    (33, I::ISTRIP),
    (34, I::INLCR),
    (35, I::IGNCR),
    (36, I::ICRNL),
    (38, I::IXON),
    (39, I::IXANY),
    (40, I::IXOFF),
    (41, I::IMAXBEL),
    (42, I::IUTF8),
];
const LOCAL: [(u8, L); 11] = [
    (50, L::ISIG),
    (51, L::ICANON),
    (53, L::ECHO),
    (54, L::ECHOE),
    (55, L::ECHOK),
    (56, L::ECHONL),
    (57, L::NOFLSH),
    (58, L::TOSTOP),
    (59, L::IEXTEN),
    (60, L::ECHOCTL),
    (61, L::ECHOKE),
];
const OUTPUT: [(u8, O); 5] = [(70, O::OPOST), (72, O::ONLCR), (73, O::OCRNL), (74, O::ONOCR), (75, O::ONLRET)];

fn find<T: Copy>(table: &[(u8, T)], code: u8) -> impl Iterator<Item = T> {
    table.iter().filter(move |(known, _)| *known == code).map(|&(_, meaning)| meaning)
}

/// Those of serial lines are passed over.
pub(super) fn apply(mut encoded: Fields<'_>, modes: &mut Termios) {
    while let (Ok(code @ 1..160), Ok(value)) = (encoded.byte(), encoded.number()) {
        // A key that is turned off is 255 in SSH, and 0 in Linux.
        let key = u8::try_from(value).ok().filter(|&key| key != 255).unwrap_or(0);
        find(&KEYS, code).for_each(|index| modes.special_codes[index] = key);
        find(&INPUT, code).for_each(|flag| modes.input_modes.set(flag, value != 0));
        find(&LOCAL, code).for_each(|flag| modes.local_modes.set(flag, value != 0));
        find(&OUTPUT, code).for_each(|flag| modes.output_modes.set(flag, value != 0));
    }
}
