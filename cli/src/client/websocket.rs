//! One client stream over a WebSocket, with the same pinned certificate as on QUIC.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_proto::reader::Reader;
use berth_proto::token::Pin;
use berth_proto::{bridge, tls};
use bytes::Bytes;
use rustix::net::sockopt;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_tungstenite::tungstenite::Message;

use super::Stream;

/// A link that acknowledges nothing for this long is lost, and the viewer resumes on a new one.
const SILENCE: Duration = Duration::from_secs(5);

pub(super) async fn dial(address: SocketAddr, pin: Pin) -> anyhow::Result<Stream> {
    let began = Instant::now();
    let socket = TcpStream::connect(address).await?;
    let round_trip = Some(began.elapsed());
    socket.set_nodelay(true)?;
    sockopt::set_socket_keepalive(&socket, true)?;
    sockopt::set_tcp_keepidle(&socket, SILENCE)?;
    sockopt::set_tcp_keepintvl(&socket, Duration::from_secs(1))?;
    sockopt::set_tcp_user_timeout(&socket, (SILENCE + 8 * began.elapsed()).as_millis().try_into()?)?;
    let connector = TlsConnector::from(Arc::new(tls::pinned(pin, None)?));
    let secured = connector.connect(tls::SERVER_NAME.try_into()?, socket).await?;
    let (socket, _) = tokio_tungstenite::client_async(format!("wss://{address}/v1/stream"), secured).await?;
    let (near, far) = tokio::io::duplex(bridge::MESSAGE);
    tokio::spawn(bridge::run(
        socket,
        far,
        |message| if let Message::Binary(bytes) = message { bytes } else { Bytes::new() },
    ));
    let (read, write) = tokio::io::split(near);
    Ok(Stream { reader: Reader::new(Box::new(read)), writer: Box::new(write), connection: None, round_trip })
}
