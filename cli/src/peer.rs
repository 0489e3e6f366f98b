//! Who is at the other end of a TCP connection over loopback, by the kernel's tables of sockets.

use std::net::{IpAddr, SocketAddr};

/// A table that changes while it is read may skip a line.
const TRIES: usize = 3;

/// The owner of the socket at `from` that is connected to `to`. It may block.
pub(crate) fn uid(from: SocketAddr, to: SocketAddr) -> Option<u32> {
    // An IPv6 socket can connect to an IPv4 address.
    let mut tables = ["/proc/net/tcp", "/proc/net/tcp6"].repeat(TRIES).into_iter();
    tables.find_map(|table| find(&std::fs::read_to_string(table).ok()?, from, to))
}

fn find(table: &str, from: SocketAddr, to: SocketAddr) -> Option<u32> {
    table.lines().find_map(|line| {
        let [_, local, remote, _, _, _, _, uid, _, inode, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        // A socket that has been closed may show as root's, whoever had it.
        let is_known = uid != "0" || inode != "0";
        (is_known && address(local)? == from && address(remote)? == to).then(|| uid.parse().ok())?
    })
}

/// The address is written as 32-bit words in the machine's own byte order.
fn address(text: &str) -> Option<SocketAddr> {
    let (host, port) = text.split_once(':')?;
    let word = |at| Some(u32::from_str_radix(host.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let bytes = (0..host.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let host = <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from).or(<[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from));
    Some(SocketAddr::new(host.ok()?.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    const TABLE: &str = "  sl  local_address rem_address st tx_queue rx_queue tr tm->when retrnsmt uid timeout inode
0: 0100007F:0050 0100007F:0001 01 0:0 0:0 0 1000 0 11
1: 0100007F:0001 0100007F:0050 01 0:0 0:0 0 1001 0 12
2: 0100007F:0002 0100007F:0050 05 0:0 0:0 0 0 0 0
3: 0000000000000000FFFF00000100007F:0003 0000000000000000FFFF00000100007F:0050 01 0:0 0:0 0 1003 0 13";

    #[test]
    fn the_caller_is_the_owner_of_the_far_socket_while_that_is_open() {
        let uid = |port| super::find(TABLE, ([127, 0, 0, 1], port).into(), ([127, 0, 0, 1], 80).into());
        assert_eq!([1, 2, 3, 4].map(uid), [Some(1001), None, Some(1003), None]);
    }
}
