//! The colours that were last chosen. Whether they are in force is for `Carried` to say.

use super::scanner::HAS_PARTS;
use crate::put;

/// Foreground, then background. Each is stored as its SGR parameter and three zeros, as 5 and a palette index, or as 2
/// and red, green and blue. All zeros is a colour that is not known.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub(super) struct Colours(pub(super) [[u8; 4]; 2]);

impl Colours {
    pub(super) const BYTES: usize = 8;

    #[inline]
    pub(super) fn select(&mut self, params: &[u16]) {
        let byte = |param: Option<&u16>| param.and_then(|&param| u8::try_from(param).ok()).unwrap_or(0);
        let mut params = params.iter();
        while let Some(param) = params.next() {
            let colour = match param {
                38 | 48 | 58 if params.next() == Some(&2) => {
                    [2, byte(params.next()), byte(params.next()), byte(params.next())]
                }
                38 | 48 | 58 => [5, byte(params.next()), 0, 0],
                _ => [byte(Some(param)), 0, 0, 0],
            };
            match param & !HAS_PARTS {
                30..=38 | 90..=97 => self.0[0] = colour,
                40..=48 | 100..=107 => self.0[1] = colour,
                _ => {}
            }
        }
    }

    pub(super) fn restore(self, in_force: [bool; 2], out: &mut Vec<u8>) {
        for ((colour, which), _) in self.0.into_iter().zip([38, 48]).zip(in_force).filter(|&(_, in_force)| in_force) {
            match colour {
                [2, red, green, blue] => put!(out, "\x1b[{which};2;{red};{green};{blue}m"),
                [5, index, ..] => put!(out, "\x1b[{which};5;{index}m"),
                [0, ..] => {}
                [param, ..] => put!(out, "\x1b[{param}m"),
            }
        }
    }
}
