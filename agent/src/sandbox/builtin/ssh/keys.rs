//! SSH's key exchange, by Curve25519 (RFC 8731), under a host key that lasts for one connection.

use anyhow::{Context, Result, anyhow, bail, ensure};
use berth_proto::ids;
use bytes::Bytes;
use ring::agreement::{self, EphemeralPrivateKey, UnparsedPublicKey, X25519};
use ring::signature::{Ed25519KeyPair, KeyPair};
use ring::{aead, error::Unspecified, rand::SystemRandom};

use super::message::{self, Fields, Message};
use super::transport::{Cipher, Transport};

/// OpenSSH says that its output has been closed only to a server whose name begins with its own. Without that,
/// `ssh HOST yes | head` would never end.
const VERSION: &str = "SSH-2.0-OpenSSH_compatible_berth";
/// Two names for the same.
const EXCHANGES: [&str; 2] = ["curve25519-sha256", "curve25519-sha256@libssh.org"];
const HOST_KEY: &str = "ssh-ed25519";
static CIPHERS: [(&str, &aead::Algorithm); 2] =
    [("aes128-gcm@openssh.com", &aead::AES_128_GCM), ("aes256-gcm@openssh.com", &aead::AES_256_GCM)];
/// GCM needs none, but some clients want one in common.
const MAC: &str = "hmac-sha2-256";

/// What the client's offer settles.
struct Choice {
    inward: &'static aead::Algorithm,
    outward: &'static aead::Algorithm,
    /// It has gone ahead with another kind of exchange, in a message that is to be passed over.
    has_guessed_wrong: bool,
}

fn our_offer() -> Message {
    let ciphers = CIPHERS.map(|(name, _)| name).join(",");
    let lists = [&EXCHANGES.join(","), HOST_KEY, &ciphers, &ciphers, MAC, MAC, "none", "none", "", ""];
    lists
        .into_iter()
        .fold(Message::new(message::KEXINIT).raw(&ids::random::<16>()), Message::string)
        .flag(false)
        .number(0)
}

fn choose(offer: &[u8]) -> Result<Choice> {
    let mut fields = Fields(offer);
    fields.raw(1 + 16)?;
    let lists = (0..10).map(|_| fields.text()).collect::<Result<Vec<_>>>()?;
    let names = |list: usize| lists[list].split(',');
    let cipher = |list| names(list).find_map(|name| CIPHERS.iter().find(|(known, _)| *known == name));
    let is_known = names(0).any(|name| EXCHANGES.contains(&name)) && names(1).any(|name| name == HOST_KEY);
    let (Some(&(_, inward)), Some(&(_, outward)), true) = (cipher(2), cipher(3), is_known) else {
        bail!("the ssh client must allow {}, {HOST_KEY} and {}: see its configuration", EXCHANGES[0], CIPHERS[0].0);
    };
    let has_guessed_wrong =
        fields.flag()? && (names(0).next(), names(1).next()) != (Some(EXCHANGES[0]), Some(HOST_KEY));
    Ok(Choice { inward, outward, has_guessed_wrong })
}

/// Returns our public key, and the shared secret as it goes into hashes.
fn agree(theirs: &[u8]) -> Result<(Vec<u8>, Message), Unspecified> {
    let private = EphemeralPrivateKey::generate(&X25519, &SystemRandom::new())?;
    let ours = private.compute_public_key()?.as_ref().into();
    agreement::agree_ephemeral(private, &UnparsedPublicKey::new(&X25519, theirs), |secret| {
        (ours, Message::default().mpint(secret))
    })
}

/// Waits for the next message of the exchange.
fn receive(transport: &mut Transport) -> Result<Bytes> {
    loop {
        match transport.take()? {
            Some(next) if matches!(next[0], message::IGNORE | message::DEBUG) => {}
            Some(next) => return Ok(next),
            None => ensure!(transport.fill()?, "the ssh client left during the key exchange"),
        }
    }
}

fn expect(transport: &mut Transport, kind: u8) -> Result<Bytes> {
    Some(receive(transport)?).filter(|next| next[0] == kind).context("the ssh client broke off the key exchange")
}

pub(super) struct Keys {
    client_version: Vec<u8>,
    host_key: Ed25519KeyPair,
    /// The hash of the first exchange.
    session_id: Option<[u8; 32]>,
}

impl Keys {
    /// Greets the client, and agrees on the first keys.
    pub(super) fn start(transport: &mut Transport) -> Result<Self> {
        let host_key = Ed25519KeyPair::from_seed_unchecked(&ids::random::<32>()).expect("any 32 bytes are a seed");
        let mut keys = Self { client_version: transport.exchange_versions(VERSION)?, host_key, session_id: None };
        keys.exchange(transport, None)?;
        Ok(keys)
    }

    /// `offer` is the client's, if that came first. Nothing else may be sent until this returns.
    pub(super) fn exchange(&mut self, transport: &mut Transport, offer: Option<Bytes>) -> Result<()> {
        let Message(ours) = our_offer();
        transport.send(Message(ours.clone()))?;
        let theirs = offer.map_or_else(|| expect(transport, message::KEXINIT), Ok)?;
        let choice = choose(&theirs)?;
        if choice.has_guessed_wrong {
            receive(transport)?;
        }
        let init = expect(transport, message::KEX_ECDH_INIT)?;
        let their_key = Fields(&init[1..]).string()?;
        let (our_key, Message(secret)) = agree(their_key).map_err(|_| anyhow!("the ssh client's key is malformed"))?;
        let named = |bytes: &[u8]| Message::default().string(HOST_KEY).string(bytes).0;
        let host_key = named(self.host_key.public_key().as_ref());
        let said = [&self.client_version[..], VERSION.as_bytes(), &theirs, &ours, &host_key, their_key, &our_key];
        let hash = ids::sha256(&said.into_iter().fold(Message::default(), Message::string).raw(&secret).0);
        let signature = named(self.host_key.sign(&hash).as_ref());
        transport.send(Message::new(message::KEX_ECDH_REPLY).string(host_key).string(our_key).string(signature))?;
        transport.send(Message::new(message::NEWKEYS))?;
        let session_id = *self.session_id.get_or_insert(hash);
        let derive = |letter: u8| ids::sha256(&[&secret[..], &hash, &[letter], &session_id].concat());
        transport.sealing = Some(Cipher::new(choice.outward, &derive(b'D'), &derive(b'B')));
        expect(transport, message::NEWKEYS)?;
        transport.opening = Some(Cipher::new(choice.inward, &derive(b'C'), &derive(b'A')));
        Ok(())
    }
}
