//! The messages of the `.proto` files, and the limits that both ends keep to.

use std::fmt;

#[allow(clippy::large_enum_variant, reason = "generated")]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/berth.v1.rs"));
}
pub use error::Code;
pub use generated::*;

/// The version that this release speaks.
pub const VERSION: u32 = 1;
/// Most bytes in one `StdinData` or `StdoutData`.
pub const CHUNK: usize = 64 << 10;
/// Most input that a viewer may have sent without a `StdinAck`.
pub const STDIN_WINDOW: usize = 2 << 20;
/// Largest `Hello`, the only message that is read before the caller is known.
pub const HELLO_LIMIT: usize = 4 << 10;
pub const CLIENT_FRAME_LIMIT: usize = CHUNK + 64;
/// Largest `Request`. Linux's usual limit on arguments and environment together is half of it.
pub const REQUEST_LIMIT: usize = 4 << 20;
/// Largest message from the controller or an agent.
pub const MESSAGE_LIMIT: usize = 32 << 20;

pub fn check_version(theirs: u32) -> Result<(), Error> {
    if theirs == VERSION {
        return Ok(());
    }
    let older = if theirs < VERSION { "this program" } else { "the controller" };
    Err(Code::Invalid.because(format!("the controller speaks protocol {VERSION}, not {theirs}: upgrade {older}")))
}

impl Code {
    pub fn because(self, message: impl fmt::Display) -> Error {
        Error { code: self.into(), message: message.to_string() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl Size {
    /// Rows and columns as the kernel takes them, with 80x24 for what was not sent.
    pub fn cells(self) -> (u16, u16) {
        let fit = |value: u32, default| if value == 0 { default } else { u16::try_from(value).unwrap_or(u16::MAX) };
        (fit(self.rows, 24), fit(self.cols, 80))
    }

    pub fn winsize(self) -> rustix::termios::Winsize {
        let (ws_row, ws_col) = self.cells();
        let pixels = |value| u16::try_from(value).unwrap_or(0);
        rustix::termios::Winsize { ws_row, ws_col, ws_xpixel: pixels(self.width_px), ws_ypixel: pixels(self.height_px) }
    }

    /// The size of the terminal behind `fd`, if it is one.
    pub fn of(fd: impl std::os::fd::AsFd) -> Option<Self> {
        let size = rustix::termios::tcgetwinsize(fd).ok()?;
        let (width_px, height_px) = (size.ws_xpixel.into(), size.ws_ypixel.into());
        Some(Self { rows: size.ws_row.into(), cols: size.ws_col.into(), width_px, height_px })
    }
}

/// The order of `Termios::special`.
const SPECIAL_CODES: [rustix::termios::SpecialCodeIndex; 16] = {
    use rustix::termios::SpecialCodeIndex as S;
    [
        S::VINTR,
        S::VQUIT,
        S::VERASE,
        S::VKILL,
        S::VEOF,
        S::VTIME,
        S::VMIN,
        S::VSTART,
        S::VSTOP,
        S::VSUSP,
        S::VEOL,
        S::VREPRINT,
        S::VDISCARD,
        S::VWERASE,
        S::VLNEXT,
        S::VEOL2,
    ]
};

impl Termios {
    pub fn capture(modes: &rustix::termios::Termios) -> Self {
        Self {
            input: modes.input_modes.bits(),
            output: modes.output_modes.bits(),
            local: modes.local_modes.bits(),
            special: SPECIAL_CODES.iter().map(|&code| modes.special_codes[code]).collect(),
        }
    }

    pub fn apply(&self, modes: &mut rustix::termios::Termios) {
        modes.input_modes = rustix::termios::InputModes::from_bits_truncate(self.input);
        modes.output_modes = rustix::termios::OutputModes::from_bits_truncate(self.output);
        modes.local_modes = rustix::termios::LocalModes::from_bits_truncate(self.local);
        for (&code, &value) in SPECIAL_CODES.iter().zip(&self.special) {
            modes.special_codes[code] = value;
        }
    }
}

/// The signal that a `Signal` frame names, among those that a viewer may send.
pub fn signal_named(name: &str) -> Result<rustix::process::Signal, Error> {
    use rustix::process::Signal as S;
    const ALLOWED: [(&str, S); 8] = [
        ("INT", S::INT),
        ("TSTP", S::TSTP),
        ("QUIT", S::QUIT),
        ("HUP", S::HUP),
        ("TERM", S::TERM),
        ("CONT", S::CONT),
        ("USR1", S::USR1),
        ("USR2", S::USR2),
    ];
    let bare = name.strip_prefix("SIG").unwrap_or(name);
    ALLOWED.iter().find(|(known, _)| known.eq_ignore_ascii_case(bare)).map(|&(_, signal)| signal).ok_or_else(|| {
        Code::Invalid.because(format!("unknown signal {name:.20?}: use one of {}", ALLOWED.map(|s| s.0).join(", ")))
    })
}

macro_rules! envelope {
    ($($message:ident: $kind:path),*) => {$(
        impl From<$kind> for $message {
            fn from(kind: $kind) -> Self {
                Self { kind: Some(kind) }
            }
        }
    )*};
}
envelope!(
    Request: request::Kind,
    ClientFrame: client_frame::Kind,
    ServerFrame: server_frame::Kind,
    AgentStream: agent_stream::Kind,
    Parcel: parcel::Kind,
    ToAgent: to_agent::Kind,
    FromAgent: from_agent::Kind
);
