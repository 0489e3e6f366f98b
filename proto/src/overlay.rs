//! The packets of private networks. Each travels as one QUIC datagram, after the key of its sandbox.

use std::net::Ipv4Addr;

use crate::wire::SandboxKey;

/// With the header it fits the smallest datagram that QUIC allows.
pub const MTU: u16 = 1100;
pub const HEADER: usize = 16;
pub const NETMASK: Ipv4Addr = Ipv4Addr::new(255, 255, 0, 0);
const FIRST: u32 = Ipv4Addr::new(10, 213, 0, 1).to_bits();

pub fn address(rank: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST.wrapping_add(rank))
}

pub fn header(key: SandboxKey) -> [u8; HEADER] {
    (u128::from(key.session) << 64 | u128::from(key.run)).to_be_bytes()
}

pub struct Packet<'a> {
    pub sandbox: SandboxKey,
    /// Ranks.
    pub from: usize,
    pub to: usize,
    pub ip: &'a [u8],
}

pub fn parse(datagram: &[u8]) -> Option<Packet<'_>> {
    let (session, rest) = datagram.split_first_chunk()?;
    let (run, ip) = rest.split_first_chunk()?;
    let rank = |at: usize| Some(u32::from_be_bytes(*ip.get(at..)?.first_chunk()?).checked_sub(FIRST)? as usize);
    let sandbox = SandboxKey { session: u64::from_be_bytes(*session), run: u64::from_be_bytes(*run) };
    (ip.first()? >> 4 == 4).then_some(Packet { sandbox, from: rank(12)?, to: rank(16)?, ip })
}
