//! Ids and names, and the randomness behind those that must not be guessed.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::wire::SandboxKey;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(transparent)]
pub struct SessionId(pub u64);

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for SessionId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.trim().parse().map(Self).map_err(|_| "a session's id is a number, as `berth list` shows it".into())
    }
}

impl SandboxKey {
    pub fn id(self) -> SessionId {
        SessionId(self.session)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (session, run) = text.split_once('-')?;
        Some(Self { session: session.parse().ok()?, run: u64::from_str_radix(run, 16).ok()? })
    }
}

impl fmt::Display for SandboxKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:016x}", self.session, self.run)
    }
}

/// Checks the name of a node, vcluster, tenant or user. Such names become parts of paths and of /etc/hosts.
pub fn check_name(what: &str, name: &str) -> Result<(), String> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.@".contains(c);
    if (1..=64).contains(&name.len()) && name.chars().all(plain) && !name.starts_with(['-', '.']) {
        return Ok(());
    }
    Err(format!("{name:.70?} is no {what} name: use 1 to 64 letters, digits and `-_.@`, not starting with `-` or `.`"))
}

/// The name of the agent that a Slurm job has brought to `host`. No other node's name can hold a `+`.
pub fn passing_name(host: &str, mark: u64) -> String {
    format!("{host}+{mark:016x}")
}

pub fn is_passing(node: &str) -> bool {
    node.contains('+')
}

/// The name by which users know a node.
pub fn host_of(node: &str) -> &str {
    node.split_once('+').map_or(node, |(host, _)| host)
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes)
        .expect("the kernel gives random bytes");
    bytes
}

/// Never 0, which stands for none on the wire.
pub fn random_id() -> u64 {
    u64::from_le_bytes(random()).max(1)
}

pub fn sha256(data: &[u8]) -> [u8; 32] {
    let mut digest = [0; 32];
    digest.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, data).as_ref());
    digest
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
