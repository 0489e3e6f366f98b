//! Tries each way to a controller by itself, for `berth doctor`. No token is sent.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use berth_proto::tls;
use berth_proto::token::{Pin, Token};
use berth_proto::units::Time;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{Client, Way, quic};

/// What a controller tells anybody.
pub(crate) struct Greeting {
    pub(crate) is_healthy: bool,
    /// To the second.
    pub(crate) clock: Time,
    pub(crate) certificate_expiry: Option<Time>,
}

impl Client {
    pub(crate) async fn controller(&self) -> Option<(String, Pin)> {
        let Way::Network { credentials, .. } = &*self.way.lock().await else { return None };
        Some((credentials.url.clone(), Token::parse(&credentials.token).ok()?.pin))
    }
}

/// Returns the round trip.
pub(crate) async fn udp(address: SocketAddr, pin: Pin) -> Result<Duration> {
    let connection = quic::dial(address, pin).await?;
    connection.close(0u32.into(), b"");
    Ok(connection.rtt())
}

pub(crate) async fn tcp(address: SocketAddr, pin: Pin) -> Result<Greeting> {
    let connector = TlsConnector::from(Arc::new(tls::pinned(pin, None)?));
    let mut socket = connector.connect(tls::SERVER_NAME.try_into()?, TcpStream::connect(address).await?).await?;
    let certificate_expiry = socket.get_ref().1.peer_certificates().and_then(<[_]>::first).and_then(tls::expiry);
    socket.write_all(b"GET /healthz HTTP/1.1\r\nHost: berth\r\nConnection: close\r\n\r\n").await?;
    let mut answer = String::new();
    socket.take(4096).read_to_string(&mut answer).await?;
    let date = answer.lines().find_map(|line| line.strip_prefix("date: ")).context("its answer has no date")?;
    let clock = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date)?.as_millisecond().try_into()?;
    Ok(Greeting { is_healthy: answer.starts_with("HTTP/1.1 200"), clock: Time(clock), certificate_expiry })
}
