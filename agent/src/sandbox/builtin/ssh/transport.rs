//! SSH's packets (RFC 4253), sealed with AES-GCM (RFC 5647) once there are keys.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::{Buf, Bytes, BytesMut};
use ring::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};

use super::message::{Fields, Message, length_of};

/// As OpenSSH has it.
const LARGEST_PACKET: usize = 256 << 10;
const LONGEST_VERSION: usize = 255;
const TAG: usize = 16;

/// One direction's key, and the nonce for its next packet.
pub(super) struct Cipher {
    key: LessSafeKey,
    fixed: u32,
    counter: u64,
}

impl Cipher {
    /// Takes as much of `key` and `nonce` as it needs.
    pub(super) fn new(algorithm: &'static aead::Algorithm, key: &[u8; 32], nonce: &[u8; 32]) -> Self {
        let key = UnboundKey::new(algorithm, &key[..algorithm.key_len()]).expect("it has the algorithm's length");
        let mut nonce = &nonce[..];
        Self { key: LessSafeKey::new(key), fixed: nonce.get_u32(), counter: nonce.get_u64() }
    }

    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = [0; aead::NONCE_LEN];
        nonce[..4].copy_from_slice(&self.fixed.to_be_bytes());
        nonce[4..].copy_from_slice(&self.counter.to_be_bytes());
        self.counter = self.counter.wrapping_add(1);
        Nonce::assume_unique_for_key(nonce)
    }
}

pub(super) struct Transport {
    input: File,
    output: File,
    chunk: Vec<u8>,
    unread: BytesMut,
    /// How many packets have been taken.
    taken: u32,
    pub(super) opening: Option<Cipher>,
    pub(super) sealing: Option<Cipher>,
}

impl AsFd for Transport {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.input.as_fd()
    }
}

impl Transport {
    pub(super) fn new(input: File, output: File) -> Self {
        let chunk = vec![0; berth_proto::wire::CHUNK];
        Self { input, output, chunk, unread: BytesMut::new(), taken: 0, opening: None, sealing: None }
    }

    /// Returns the client's.
    pub(super) fn exchange_versions(&mut self, ours: &str) -> Result<Vec<u8>> {
        const NO_CLIENT: &str = "no SSH client is on the line: put what `berth ssh-config` prints in ~/.ssh/config";
        self.output.write_all(format!("{ours}\r\n").as_bytes())?;
        loop {
            if let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
                let line = self.unread.split_to(end + 1);
                ensure!(line.starts_with(b"SSH-2.0-"), NO_CLIENT);
                return Ok(line[..end].strip_suffix(b"\r").unwrap_or(&line[..end]).into());
            }
            ensure!(self.unread.len() < LONGEST_VERSION && self.fill()?, NO_CLIENT);
        }
    }

    /// Waits for more input. Returns whether there was any.
    pub(super) fn fill(&mut self) -> Result<bool> {
        let length = self.input.read(&mut self.chunk)?;
        self.unread.extend_from_slice(&self.chunk[..length]);
        Ok(length > 0)
    }

    /// The next message, if all of it is there.
    pub(super) fn take(&mut self) -> Result<Option<Bytes>> {
        let Ok(length) = Fields(&self.unread).number().map(|length| length as usize) else { return Ok(None) };
        ensure!(length <= LARGEST_PACKET, "an SSH packet is too large");
        let whole = 4 + length + if self.opening.is_some() { TAG } else { 0 };
        if self.unread.len() < whole {
            return Ok(None);
        }
        let mut head = self.unread.split_to(whole);
        let mut body = head.split_off(4);
        if let Some(cipher) = &mut self.opening {
            let nonce = cipher.next_nonce();
            cipher
                .key
                .open_in_place(nonce, Aad::from(head), &mut body)
                .map_err(|_| anyhow!("an SSH packet is damaged"))?;
        }
        self.taken = self.taken.wrapping_add(1);
        let end = body.first().and_then(|&padding| length.checked_sub(padding.into())).filter(|&end| end > 1);
        Ok(Some(body.freeze().slice(1..end.context("an SSH packet is empty")?)))
    }

    /// The sequence number of the message that was taken last.
    pub(super) fn last_taken(&self) -> u32 {
        self.taken.wrapping_sub(1)
    }

    /// It may wait, and cannot deadlock: a client reads on whatever its channels do, as their windows bound what comes.
    pub(super) fn send(&mut self, Message(message): Message) -> Result<()> {
        // Under GCM the length is not encrypted, and so does not count towards the blocks.
        let counted = message.len() + if self.sealing.is_some() { 1 } else { 5 };
        let padding = &[0; 20][..4 + (16 - (counted + 4) % 16) % 16];
        let mut packet = [&[0; 4], &[u8::try_from(padding.len())?][..], &message, padding, &[0; TAG]].concat();
        packet.truncate(packet.len() - TAG);
        let (head, body) = packet.split_at_mut(4);
        head.copy_from_slice(&length_of(body).to_be_bytes());
        if let Some(cipher) = &mut self.sealing {
            let nonce = cipher.next_nonce();
            let tag = cipher.key.seal_in_place_separate_tag(nonce, Aad::from(head), body);
            packet.extend_from_slice(tag.map_err(|_| anyhow!("an SSH packet cannot be sealed"))?.as_ref());
        }
        Ok(self.output.write_all(&packet)?)
    }
}
