//! Tokens. Each carries the pin of its controller's CA, so that its holder can check the controller before using it.

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;

use crate::ids::{hex, random, sha256};

const USER: &str = "berth_";
const JOIN: &str = "berthjoin_";

/// The SHA-256 of a CA's certificate.
pub type Pin = [u8; 32];

#[derive(Clone, PartialEq, Eq)]
pub struct Token {
    pub pin: Pin,
    secret: [u8; 32],
    /// In a join token, the key that checks grants. It reaches the keeper this way, and never through the mux.
    pub grant_key: Option<[u8; 32]>,
}

impl Token {
    pub fn new(pin: Pin, grant_key: Option<[u8; 32]>) -> Self {
        Self { pin, secret: random(), grant_key }
    }

    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        let bytes = text.strip_prefix(USER).or(text.strip_prefix(JOIN)).and_then(|body| BASE64.decode(body).ok());
        match (text.starts_with(JOIN), bytes.unwrap_or_default().as_chunks()) {
            (false, (&[pin, secret], [])) => Ok(Self { pin, secret, grant_key: None }),
            (true, (&[pin, secret, key], [])) => Ok(Self { pin, secret, grant_key: Some(key) }),
            _ => Err("that is no berth token, or only a part of one"),
        }
    }

    /// What the store keeps.
    pub fn hash(&self) -> String {
        hex(&sha256(&self.secret))
    }

    pub fn reveal(&self) -> String {
        match self.grant_key {
            None => format!("{USER}{}", BASE64.encode([self.pin, self.secret].concat())),
            Some(key) => format!("{JOIN}{}", BASE64.encode([self.pin, self.secret, key].concat())),
        }
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_read_back_whole_or_not_at_all() {
        for token in [Token::new([1; 32], None), Token::new([1; 32], Some([2; 32]))] {
            let text = token.reveal();
            assert_eq!(Token::parse(&format!(" {text}\r\n")), Ok(token));
            assert!((0..text.len()).all(|end| Token::parse(&text[..end]).is_err()));
        }
    }
}
