//! Follows a terminal's modes, and turns past output into a repaint.
//!
//! [`Modes`] is cheap enough for every byte of output. `Screen`, behind the feature `emulator`, is for viewers.

mod modes;

#[cfg(feature = "emulator")]
mod viewer;

pub use modes::Modes;
#[cfg(feature = "emulator")]
pub use viewer::{Screen, Size, text};

/// `write!` to a `Vec<u8>`, which cannot fail.
macro_rules! put {
    ($out:expr, $($format:tt)*) => {{
        let _ = std::io::Write::write_fmt($out, format_args!($($format)*));
    }};
}
use put;
