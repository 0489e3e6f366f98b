//! Finds the escapes in what is typed. They need nothing of the far side, so they work when the link does not.

use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct EscapeKey(Option<u8>);

impl EscapeKey {
    pub(crate) const TILDE: Self = Self(Some(b'~'));
    pub(super) const NONE: Self = Self(None);

    pub(super) fn name(self) -> Option<String> {
        self.0.map(|key| if key < b' ' { format!("^{}", char::from(key + b'@')) } else { char::from(key).into() })
    }
}

impl FromStr for EscapeKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match *text.as_bytes() {
            _ if text.eq_ignore_ascii_case("none") => Ok(Self::NONE),
            [key] if key.is_ascii_graphic() => Ok(Self(Some(key))),
            [b'^', key @ (b'A'..=b'_' | b'a'..=b'z')] => Ok(Self(Some(key & 0x1f))),
            _ => Err("give one character, a control key such as ^], or none"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Escape {
    HangUp,
    Detach,
    Help,
}

const PASTE_START: u64 = u64::from_be_bytes(*b"\0\0\x1b[200~");
const PASTE_END: u64 = u64::from_be_bytes(*b"\0\0\x1b[201~");

pub(super) struct Scanner {
    key: EscapeKey,
    at_line_start: bool,
    holds_key: bool,
    /// In a bracketed paste, `~.` is text.
    is_pasting: bool,
    last_six: u64,
}

impl Scanner {
    pub(super) fn new(key: EscapeKey) -> Self {
        Self { key, at_line_start: true, holds_key: false, is_pasting: false, last_six: 0 }
    }

    /// Moves bytes from `typed` to `passed`, up to and without the next escape.
    pub(super) fn scan(&mut self, typed: &mut &[u8], passed: &mut Vec<u8>) -> Option<Escape> {
        while let Some(&byte) = typed.split_off_first() {
            self.last_six = (self.last_six << 8 | u64::from(byte)) & 0xffff_ffff_ffff;
            self.is_pasting = self.last_six == PASTE_START || self.is_pasting && self.last_six != PASTE_END;
            match (std::mem::take(&mut self.holds_key), byte) {
                (true, b'.') => return Some(Escape::HangUp),
                (true, b'd') => return Some(Escape::Detach),
                (true, b'?') => return Some(Escape::Help),
                (true, _) => passed.extend(self.key.0.filter(|&key| key != byte)),
                (false, _) if self.at_line_start && !self.is_pasting && self.key.0 == Some(byte) => {
                    self.holds_key = true;
                    continue;
                }
                (false, _) => {}
            }
            passed.push(byte);
            self.at_line_start = matches!(byte, b'\r' | b'\n');
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn scan(key: EscapeKey, typed: &str, step: usize) -> (String, Vec<Escape>) {
        let (mut scanner, mut passed, mut found) = (Scanner::new(key), Vec::new(), Vec::new());
        for mut chunk in typed.as_bytes().chunks(step) {
            found.extend(std::iter::from_fn(|| scanner.scan(&mut chunk, &mut passed)));
        }
        (String::from_utf8(passed).unwrap(), found)
    }

    #[test]
    fn escapes_count_only_at_the_start_of_a_typed_line() {
        for (typed, passed, found) in [
            ("~.", "", &[Escape::HangUp][..]),
            ("ls\r~?~d", "ls\r", &[Escape::Help, Escape::Detach]),
            ("a~.", "a~.", &[]),
            ("\r~~.", "\r~.", &[]),
            ("~/bin\r", "~/bin\r", &[]),
            ("\x1b[200~a\r~.\x1b[201~\r~.", "\x1b[200~a\r~.\x1b[201~\r", &[Escape::HangUp]),
        ] {
            assert_eq!(scan(EscapeKey::TILDE, typed, 99), (passed.into(), found.into()), "{typed:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn chunking_changes_nothing_and_none_passes_all(typed in "([~.d?a\r]|\x1b\\[20[01]~){0,20}", step in 1..5usize) {
            prop_assert_eq!(scan(EscapeKey::TILDE, &typed, step), scan(EscapeKey::TILDE, &typed, 999));
            prop_assert_eq!(scan(EscapeKey::NONE, &typed, step), (typed, Vec::new()));
        }
    }
}
