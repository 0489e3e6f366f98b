//! QUIC to the controller: dialling, and noticing that the link has gone.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::anyhow;
use berth_proto::token::Pin;
use berth_proto::{quic, tls};
use quinn::Connection;
use tokio::time::sleep;

/// How long a peer may fail to acknowledge a packet, beyond the round trip, before the link counts as lost.
const SILENCE: Duration = Duration::from_secs(3);

/// Probes the link, and says whether anything came back in time. If not, the connection is closed.
pub(crate) async fn is_answering(connection: &Connection) -> bool {
    let before = connection.stats().udp_rx.datagrams;
    let _ = connection.send_datagram(bytes::Bytes::new());
    // Counted in steps, not by the clock, so that a client that was itself stopped blames nobody.
    for _ in 0..6 {
        sleep(SILENCE / 6 + connection.rtt()).await;
        if connection.stats().udp_rx.datagrams != before {
            return true;
        }
    }
    connection.close(0u32.into(), b"");
    false
}

pub(super) async fn until_lost(connection: Option<Connection>) {
    let Some(connection) = connection else { return std::future::pending().await };
    loop {
        sleep(Duration::from_secs(1)).await;
        if !is_answering(&connection).await {
            return;
        }
    }
}

pub(super) async fn dial(address: SocketAddr, pin: Pin) -> anyhow::Result<Connection> {
    let config = quic::client_config(address, pin, None)?;
    let endpoint = quic::endpoint(quic::endpoint_config(Some(address)), None, quic::socket_towards(address)?)?;
    quic::keep_freed_memory();
    tokio::select! {
        biased;
        connection = endpoint.connect_with(config, address, tls::SERVER_NAME)? => Ok(connection?),
        Ok(()) = until_refused(address) => Err(anyhow!("nothing listens there")),
    }
}

/// QUIC's own socket is not connected, so that it can roam, and so it never hears that the port is closed. This one does.
async fn until_refused(address: SocketAddr) -> std::io::Result<()> {
    sleep(Duration::from_millis(30)).await;
    let socket = quic::socket_towards(address)?;
    socket.set_nonblocking(true)?;
    socket.connect(address)?;
    socket.send(&[0])?;
    let socket = tokio::net::UdpSocket::from_std(socket)?;
    socket.ready(tokio::io::Interest::ERROR).await?;
    let is_refused = socket.take_error()?.is_some_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused);
    if is_refused { Ok(()) } else { Err(std::io::ErrorKind::Other.into()) }
}
