//! SSH's messages: their numbers (RFC 4250), and how their fields are written (RFC 4251).

use anyhow::{Context, Result};

pub(super) const DISCONNECT: u8 = 1;
pub(super) const IGNORE: u8 = 2;
pub(super) const UNIMPLEMENTED: u8 = 3;
pub(super) const DEBUG: u8 = 4;
pub(super) const SERVICE_REQUEST: u8 = 5;
pub(super) const SERVICE_ACCEPT: u8 = 6;
pub(super) const KEXINIT: u8 = 20;
pub(super) const NEWKEYS: u8 = 21;
pub(super) const KEX_ECDH_INIT: u8 = 30;
pub(super) const KEX_ECDH_REPLY: u8 = 31;
pub(super) const USERAUTH_REQUEST: u8 = 50;
pub(super) const USERAUTH_SUCCESS: u8 = 52;
pub(super) const GLOBAL_REQUEST: u8 = 80;
pub(super) const REQUEST_FAILURE: u8 = 82;
pub(super) const CHANNEL_OPEN: u8 = 90;
pub(super) const CHANNEL_OPEN_CONFIRMATION: u8 = 91;
pub(super) const CHANNEL_OPEN_FAILURE: u8 = 92;
pub(super) const CHANNEL_WINDOW_ADJUST: u8 = 93;
pub(super) const CHANNEL_DATA: u8 = 94;
pub(super) const CHANNEL_EXTENDED_DATA: u8 = 95;
pub(super) const CHANNEL_EOF: u8 = 96;
pub(super) const CHANNEL_CLOSE: u8 = 97;
pub(super) const CHANNEL_REQUEST: u8 = 98;
pub(super) const CHANNEL_SUCCESS: u8 = 99;
pub(super) const CHANNEL_FAILURE: u8 = 100;

/// Fields as they are written, one after another.
#[derive(Default)]
pub(super) struct Message(pub(super) Vec<u8>);

impl Message {
    pub(super) fn new(kind: u8) -> Self {
        Self(vec![kind])
    }

    pub(super) fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub(super) fn flag(self, flag: bool) -> Self {
        self.raw(&[flag.into()])
    }

    pub(super) fn number(self, number: u32) -> Self {
        self.raw(&number.to_be_bytes())
    }

    pub(super) fn string(self, bytes: impl AsRef<[u8]>) -> Self {
        let bytes = bytes.as_ref();
        self.number(length_of(bytes)).raw(bytes)
    }

    /// From an unsigned big-endian number.
    pub(super) fn mpint(self, bytes: &[u8]) -> Self {
        let digits = &bytes[bytes.iter().take_while(|&&byte| byte == 0).count()..];
        let sign: &[u8] = if digits.first().is_some_and(|&first| first >= 0x80) { &[0] } else { &[] };
        self.string([sign, digits].concat())
    }
}

pub(super) fn length_of(bytes: &[u8]) -> u32 {
    bytes.len().try_into().expect("it fits in a packet")
}

/// The fields of a message that have yet to be read.
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

impl<'a> Fields<'a> {
    pub(super) fn raw(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).context("an SSH message ends too soon")
    }

    pub(super) fn byte(&mut self) -> Result<u8> {
        Ok(self.raw(1)?[0])
    }

    pub(super) fn flag(&mut self) -> Result<bool> {
        Ok(self.byte()? != 0)
    }

    pub(super) fn number(&mut self) -> Result<u32> {
        Ok(u32::from_be_bytes(self.raw(4)?.try_into()?))
    }

    pub(super) fn string(&mut self) -> Result<&'a [u8]> {
        let length = self.number()?;
        self.raw(length as usize)
    }

    pub(super) fn text(&mut self) -> Result<String> {
        Ok(String::from_utf8_lossy(self.string()?).into_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::{Fields, Message};

    /// One key exchange in 256 has a secret that begins with a zero, so no end-to-end test would notice.
    #[test]
    fn an_mpint_is_as_short_as_its_sign_allows() {
        let written = |bytes: &[u8]| Message::default().mpint(bytes).0;
        assert_eq!(written(&[0, 0]), [0, 0, 0, 0]);
        assert_eq!(written(&[0, 0x7f, 0]), [0, 0, 0, 2, 0x7f, 0]);
        assert_eq!(written(&[0, 0, 0x80]), [0, 0, 0, 2, 0, 0x80]);
    }

    #[test]
    fn a_string_longer_than_its_message_is_an_error() {
        assert!(Fields(&[0xff, 0xff, 0xff, 0xff, 1]).string().is_err());
    }
}
