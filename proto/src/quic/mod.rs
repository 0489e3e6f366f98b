//! The QUIC settings of every end, and how an end finds the controller.

mod congestion;
#[cfg(feature = "tokio")]
mod runtime;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use quinn_proto::{AckFrequencyConfig, ClientConfig, EndpointConfig, MtuDiscoveryConfig, TransportConfig, VarInt};
use rustix::net::sockopt;

#[cfg(feature = "tokio")]
pub use self::runtime::{endpoint, keep_freed_memory};
use crate::tls::{self, Credential};
use crate::token::Pin;

pub const DEFAULT_PORT: u16 = 7411;
/// Streams open at once on an agent's connection, and so viewers of one node.
pub const AGENT_STREAMS: u32 = 16_384;
/// Streams open at once on a client's connection.
pub const CLIENT_STREAMS: u32 = 4096;
/// What a connection starts with. quinn sets about 100 bytes aside for each stream that the peer may open.
const FIRST_STREAMS: u32 = 32;
/// Largest credit that a viewer gives.
pub const MAX_WINDOW: u32 = 4 << 20;
/// The controller closes a connection with this code, and a reason, when trying again will not help.
pub const REFUSED: VarInt = VarInt::from_u32(1);
/// As `REFUSED`, to a node that was removed: its sessions have ended, and so must their sandboxes.
pub const REMOVED: VarInt = VarInt::from_u32(2);
/// The most that the kernel takes or gives in one packet train.
pub const TRAIN: usize = 64 << 10;
pub const SOCKET_BUFFER: usize = 4 << 20;
/// What Ethernet carries, and what jumbo frames and loopback are used up to: quinn puts ten packets in a train.
const PACKET_SIZES: std::ops::RangeInclusive<u16> = 1452..=6500;
/// A keystroke's acknowledgement then rides on its echo, and a packet train gets one in all.
const PACKETS_PER_ACK: u32 = 10;

/// The largest packet that the first link towards `peer` carries. Neither end probes the path for more.
fn largest_packet(peer: SocketAddr) -> u16 {
    const HEADERS: u32 = 48;
    let mtu = UdpSocket::bind(address_towards(peer)).and_then(|socket| {
        socket.connect(peer)?;
        Ok(if peer.is_ipv4() { sockopt::ip_mtu(&socket) } else { sockopt::ipv6_mtu(&socket) }?)
    });
    let largest = u16::try_from(mtu.unwrap_or(0).saturating_sub(HEADERS)).unwrap_or(u16::MAX);
    largest.clamp(*PACKET_SIZES.start(), *PACKET_SIZES.end())
}

/// For dialling `peer`, or without one for the controller.
pub fn endpoint_config(peer: Option<SocketAddr>) -> EndpointConfig {
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(peer.map_or(*PACKET_SIZES.end(), largest_packet)).expect("QUIC allows these sizes");
    config
}

/// How many streams a peer may have open. It grows ahead of their number, up to a limit.
pub struct Allowance {
    allowed: u32,
    most: u32,
}

impl Allowance {
    pub fn up_to(most: u32) -> Self {
        Self { allowed: FIRST_STREAMS, most }
    }

    /// Returns the new allowance, if `open` streams call for one.
    pub fn raise(&mut self, open: usize) -> Option<VarInt> {
        (self.allowed < self.most && open >= self.allowed as usize / 2).then(|| {
            self.allowed = self.most.min(self.allowed * 4);
            self.allowed.into()
        })
    }
}

pub fn server_transport() -> TransportConfig {
    transport(FIRST_STREAMS, *PACKET_SIZES.end())
}

fn transport(streams: u32, largest_packet: u16) -> TransportConfig {
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(VarInt::from_u32(PACKETS_PER_ACK - 1));
    let mut discovery = MtuDiscoveryConfig::default();
    // Each probe is a round of work for both ends, just when a terminal is being opened.
    discovery.upper_bound(largest_packet).minimum_change(250);
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(streams.into())
        .max_concurrent_uni_streams(0u32.into())
        // Credit bounds each stream. A window for the whole connection would let a stalled stream starve the others.
        .stream_receive_window((MAX_WINDOW + (1 << 20)).into())
        .send_window(u64::MAX)
        .initial_rtt(Duration::from_millis(100))
        .max_idle_timeout(Some(VarInt::from_u32(35_000).into()))
        .mtu_discovery_config(Some(discovery))
        .congestion_controller_factory(Arc::new(congestion::Factory))
        .ack_frequency_config(Some(acks));
    config
}

/// For an agent if `node` is given, and else for a client.
pub fn client_config(peer: SocketAddr, pin: Pin, node: Option<&Credential>) -> anyhow::Result<ClientConfig> {
    let mut transport = transport(if node.is_some() { FIRST_STREAMS } else { 0 }, largest_packet(peer));
    transport.keep_alive_interval(Some(Duration::from_secs(15)));
    let mut config = ClientConfig::new(tls::client(pin, node)?);
    config.transport_config(Arc::new(transport));
    Ok(config)
}

pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    // The kernel caps these at net.core.rmem_max and wmem_max without complaint.
    sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER)?;
    sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER)?;
    Ok(socket)
}

/// A socket that can reach `peer`: on loopback if the peer is, and else from whatever address the machine has then.
pub fn socket_towards(peer: SocketAddr) -> io::Result<UdpSocket> {
    bind(address_towards(peer))
}

fn address_towards(peer: SocketAddr) -> SocketAddr {
    match (peer, peer.ip().is_loopback()) {
        (SocketAddr::V4(_), true) => (Ipv4Addr::LOCALHOST, 0).into(),
        (SocketAddr::V4(_), false) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        (SocketAddr::V6(_), true) => (Ipv6Addr::LOCALHOST, 0).into(),
        (SocketAddr::V6(_), false) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    }
}

/// The controllers in a list with commas. There is always one at least.
pub fn places(list: &str) -> Vec<&str> {
    list.trim_matches([',', ' ']).split(',').map(str::trim).collect()
}

/// The `host` or `host:port` in a URL, and whether it has the port.
pub fn place(url: &str) -> (&str, bool) {
    let place = url.trim().split_once("://").map_or(url.trim(), |(_, rest)| rest).trim_end_matches('/');
    (place, place.rsplit_once(':').is_some_and(|(host, _)| !host.contains(':') || host.ends_with(']')))
}

/// The addresses behind `host`, `host:port` or a URL. May block on DNS.
pub fn resolve(url: &str) -> Result<Vec<SocketAddr>, String> {
    let (place, has_port) = place(url);
    let found = match has_port {
        true => place.to_socket_addrs(),
        false => (place.trim_matches(['[', ']']), DEFAULT_PORT).to_socket_addrs(),
    };
    found.map(Iterator::collect).map_err(|error| format!("cannot find the address {url:.100?}: {error}"))
}

/// Waits between tries that grow, and differ, so that a thousand peers do not come back in the same instant.
#[derive(Default)]
pub struct Backoff {
    tries: u32,
}

impl Backoff {
    pub fn next_wait(&mut self) -> Duration {
        let longest = (20u64 << self.tries).min(2000);
        self.tries = (self.tries + 1).min(8);
        Duration::from_millis(fastrand::u64(longest / 4..=longest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_read_with_or_without_scheme_and_port() {
        for (url, address) in [
            ("http://127.0.0.1:80/", "127.0.0.1:80"),
            ("127.0.0.1", "127.0.0.1:7411"),
            ("berth://[::1]:9", "[::1]:9"),
            ("[::1]", "[::1]:7411"),
            ("::1", "[::1]:7411"),
        ] {
            assert_eq!(resolve(url).unwrap(), [address.parse().unwrap()]);
        }
        assert!(resolve("127.0.0.1:http").is_err());
    }

    #[test]
    fn waits_grow_to_a_ceiling_and_differ() {
        let mut backoff = Backoff::default();
        let waits: Vec<_> = (0..40).map(|_| backoff.next_wait().as_millis()).collect();
        assert!(waits[0] <= 20 && waits[10..].iter().all(|wait| (500..=2000).contains(wait)));
        assert!(waits[10..].iter().any(|&wait| wait != waits[10]));
    }
}
