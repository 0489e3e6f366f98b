//! The terminal modes that come with an SSH client's request for a PTY.

use berth_proto::wire::Termios;
use russh::Pty;
use rustix::termios::{InputModes as I, LocalModes as L, OutputModes as O};

/// In the order of `Termios::special`, each with Linux's default. SSH has no VTIME and VMIN.
const KEYS: [(Option<Pty>, u8); 16] = [
    (Some(Pty::VINTR), 0x03),
    (Some(Pty::VQUIT), 0x1c),
    (Some(Pty::VERASE), 0x7f),
    (Some(Pty::VKILL), 0x15),
    (Some(Pty::VEOF), 0x04),
    (None, 0),
    (None, 1),
    (Some(Pty::VSTART), 0x11),
    (Some(Pty::VSTOP), 0x13),
    (Some(Pty::VSUSP), 0x1a),
    (Some(Pty::VEOL), 0),
    (Some(Pty::VREPRINT), 0x12),
    (Some(Pty::VDISCARD), 0x0f),
    (Some(Pty::VWERASE), 0x17),
    (Some(Pty::VLNEXT), 0x16),
    (Some(Pty::VEOL2), 0),
];

/// Its name in SSH, its bit, and whether a new terminal has it.
type Flag = (Pty, u32, bool);

const INPUT: [Flag; 9] = [
    (Pty::ISTRIP, I::ISTRIP.bits(), false),
    (Pty::INLCR, I::INLCR.bits(), false),
    (Pty::IGNCR, I::IGNCR.bits(), false),
    (Pty::ICRNL, I::ICRNL.bits(), true),
    (Pty::IXON, I::IXON.bits(), true),
    (Pty::IXANY, I::IXANY.bits(), false),
    (Pty::IXOFF, I::IXOFF.bits(), false),
    (Pty::IMAXBEL, I::IMAXBEL.bits(), false),
    (Pty::IUTF8, I::IUTF8.bits(), true),
];
const LOCAL: [Flag; 11] = [
    (Pty::ISIG, L::ISIG.bits(), true),
    (Pty::ICANON, L::ICANON.bits(), true),
    (Pty::ECHO, L::ECHO.bits(), true),
    (Pty::ECHOE, L::ECHOE.bits(), true),
    (Pty::ECHOK, L::ECHOK.bits(), true),
    (Pty::ECHONL, L::ECHONL.bits(), false),
    (Pty::NOFLSH, L::NOFLSH.bits(), false),
    (Pty::TOSTOP, L::TOSTOP.bits(), false),
    (Pty::IEXTEN, L::IEXTEN.bits(), true),
    (Pty::ECHOCTL, L::ECHOCTL.bits(), true),
    (Pty::ECHOKE, L::ECHOKE.bits(), true),
];
const OUTPUT: [Flag; 5] = [
    (Pty::OPOST, O::OPOST.bits(), true),
    (Pty::ONLCR, O::ONLCR.bits(), true),
    (Pty::OCRNL, O::OCRNL.bits(), false),
    (Pty::ONOCR, O::ONOCR.bits(), false),
    (Pty::ONLRET, O::ONLRET.bits(), false),
];

/// Those of serial lines are passed over.
pub(super) fn termios(modes: &[(Pty, u32)]) -> Termios {
    let given = |wanted: Pty| modes.iter().find(|(name, _)| *name == wanted).map(|&(_, value)| value);
    let bits = |flags: &[Flag]| {
        let set = flags.iter().filter(|&&(name, _, usual)| given(name).map_or(usual, |value| value != 0));
        set.fold(0, |all, (_, bit, _)| all | bit)
    };
    // A key that is turned off is 255 in SSH, and 0 in Linux.
    let key = |value| u8::try_from(value).ok().filter(|&key| key != 255).unwrap_or(0);
    let special = KEYS.map(|(name, usual)| name.and_then(given).map_or(usual, key)).into();
    Termios { input: bits(&INPUT), output: bits(&OUTPUT), local: bits(&LOCAL), special }
}
