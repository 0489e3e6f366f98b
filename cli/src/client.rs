//! The way to the controller: one QUIC connection, made when it is needed, or a Unix socket.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::anyhow;
use berth_proto::api::Call;
use berth_proto::quic::{self, Backoff};
use berth_proto::reader::Reader;
use berth_proto::token::Token;
use berth_proto::wire::{self, Code, Error, Hello, Request, ServerFrame, request, server_frame};
use berth_proto::{files, frame, tls};
use quinn::Connection;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::credentials::Credentials;

const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a peer may fail to acknowledge a packet, beyond the round trip, before the link counts as lost.
const SILENCE: Duration = Duration::from_secs(3);

pub(crate) struct Stream {
    pub(crate) reader: Reader<Box<dyn AsyncRead + Send + Unpin>>,
    pub(crate) writer: Box<dyn AsyncWrite + Send + Unpin>,
    /// `None` on a Unix socket.
    pub(crate) connection: Option<Connection>,
}

enum Way {
    Quic { credentials: Credentials, connection: Option<Connection> },
    Socket(PathBuf),
}

pub(crate) struct Client {
    way: Mutex<Way>,
    was_reached: AtomicBool,
}

impl Client {
    pub(crate) fn new(credentials: Credentials) -> anyhow::Result<Self> {
        Token::parse(&credentials.token).map_err(|why| anyhow!("the token is wrong: {why}"))?;
        Ok(Self { way: Way::Quic { credentials, connection: None }.into(), was_reached: false.into() })
    }

    pub(crate) fn at_socket(path: PathBuf) -> Self {
        Self { way: Way::Socket(path).into(), was_reached: false.into() }
    }

    /// Whether the controller has ever answered. Until it has, its absence is an error, not an outage to sit out.
    pub(crate) fn was_reached(&self) -> bool {
        self.was_reached.load(Relaxed)
    }

    async fn open(&self) -> Result<(Stream, String), Error> {
        match &mut *self.way.lock().await {
            Way::Socket(path) => {
                let socket = files::at_socket(path, |path| std::os::unix::net::UnixStream::connect(path));
                let socket = socket.and_then(|socket| {
                    socket.set_nonblocking(true).and_then(|()| tokio::net::UnixStream::from_std(socket))
                });
                let (read, write) = socket
                    .map_err(|why| {
                        Code::Unavailable.because(format!("cannot reach berth at {}: {why}", path.display()))
                    })?
                    .into_split();
                self.was_reached.store(true, Relaxed);
                Ok((
                    Stream { reader: Reader::new(Box::new(read)), writer: Box::new(write), connection: None },
                    String::new(),
                ))
            }
            Way::Quic { credentials, connection } => {
                let live = match connection.take().filter(|connection| connection.close_reason().is_none()) {
                    Some(live) => live,
                    None => dial(credentials).await?,
                };
                self.was_reached.store(true, Relaxed);
                let (write, read) = connection.insert(live.clone()).open_bi().await.map_err(|_| lost())?;
                Ok((
                    Stream { reader: Reader::new(Box::new(read)), writer: Box::new(write), connection: Some(live) },
                    credentials.token.clone(),
                ))
            }
        }
    }

    /// Sends a request, and returns the first answer with its stream. A token that came from this machine's controller
    /// is renewed if it no longer works.
    pub(crate) async fn request(&self, request: &Request) -> Result<(server_frame::Kind, Stream), Error> {
        match self.request_once(request).await {
            Err(error) if error.code() == Code::Unauthenticated && self.renew().await.is_some() => {
                self.request_once(request).await
            }
            result => result,
        }
    }

    async fn renew(&self) -> Option<()> {
        let Way::Quic { credentials, .. } = &mut *self.way.lock().await else { return None };
        *credentials = renew_boxed(credentials.socket.clone()?).await.ok()?;
        Some(())
    }

    async fn request_once(&self, request: &Request) -> Result<(server_frame::Kind, Stream), Error> {
        let (mut stream, token) = self.open().await?;
        let mut bytes = frame::encode(&Hello { version: wire::VERSION, token });
        frame::append(request, &mut bytes);
        let exchange = async {
            // A refusal may stop the stream before all is written, and is still there to be read.
            let _ = stream.writer.write_all(&bytes).await;
            stream.reader.next::<ServerFrame>(wire::MESSAGE_LIMIT).await
        };
        let answer = tokio::select! {
            biased;
            answer = exchange => answer.map_err(|error| if error.code() == Code::Unavailable { lost() } else { error })?,
            () = until_lost(stream.connection.clone()) => return Err(lost()),
        };
        match answer.kind {
            Some(server_frame::Kind::Error(error)) => Err(error),
            kind => Ok((kind.ok_or_else(unexpected)?, stream)),
        }
    }

    /// As `request`, but sits out an outage for `patience`. The request must be safe to repeat.
    pub(crate) async fn insist(
        &self,
        request: &Request,
        patience: Duration,
    ) -> Result<(server_frame::Kind, Stream), Error> {
        let (began, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            match self.request(request).await {
                Err(error) if error.code() == Code::Unavailable && self.was_reached() && began.elapsed() < patience => {
                    sleep(backoff.next_wait()).await
                }
                result => return result,
            }
        }
    }

    pub(crate) async fn call<T: DeserializeOwned>(&self, call: &Call) -> Result<T, Error> {
        self.call_patiently(call, Duration::ZERO).await
    }

    pub(crate) async fn call_patiently<T: DeserializeOwned>(
        &self,
        call: &Call,
        patience: Duration,
    ) -> Result<T, Error> {
        let request = request::Kind::Call(serde_json::to_vec(call).map_err(|why| Code::Internal.because(why))?).into();
        let (server_frame::Kind::Reply(json), _) = self.insist(&request, patience).await? else {
            return Err(unexpected());
        };
        serde_json::from_slice(&json).map_err(|_| unexpected())
    }

    /// Sends what has been written and tells the controller, without waiting for a round trip.
    pub(crate) async fn close(&self) {
        if let Way::Quic { connection: Some(connection), .. } = &*self.way.lock().await {
            tokio::task::yield_now().await;
            connection.close(0u32.into(), b"");
            tokio::task::yield_now().await;
        }
    }
}

/// Renewing makes calls itself.
fn renew_boxed(socket: PathBuf) -> std::pin::Pin<Box<dyn Future<Output = anyhow::Result<Credentials>> + Send>> {
    Box::pin(async move { Credentials::renew(&socket).await })
}

pub(crate) fn unexpected() -> Error {
    Code::Internal.because("the controller's answer is not understood: upgrade berth")
}

fn lost() -> Error {
    Code::Unavailable.because("the link to the controller was lost")
}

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

async fn until_lost(connection: Option<Connection>) {
    let Some(connection) = connection else { return std::future::pending().await };
    loop {
        sleep(Duration::from_secs(1)).await;
        if !is_answering(&connection).await {
            return;
        }
    }
}

async fn dial(credentials: &Credentials) -> Result<Connection, Error> {
    let Credentials { url, token, socket } = credentials;
    let away = |why: &dyn std::fmt::Display| {
        let hint = if socket.is_some() {
            "start it, with `berth up` if it is your own"
        } else {
            "check the address, and that UDP gets through"
        };
        Code::Unavailable.because(format!("cannot reach the controller at {url}: {why}; {hint}"))
    };
    let pin = Token::parse(token).map_err(|why| Code::Unauthenticated.because(why))?.pin;
    let config = quic::client_config(pin, None).map_err(|why| Code::Internal.because(why))?;
    // Every address at once: a name often has one that leads nowhere.
    let mut tries = tokio::task::JoinSet::new();
    for address in resolve(url).await.map_err(|why| away(&why))?.into_iter().take(8) {
        tries.spawn(timeout(DIAL_TIMEOUT, dial_address(address, config.clone())));
    }
    let mut failure = away(&"it does not answer");
    while let Some(result) = tries.join_next().await {
        match result {
            Ok(Ok(Ok(connection))) => return Ok(connection),
            Ok(Ok(Err(error))) => match error.downcast_ref().and_then(tls::distrust) {
                Some(why) => {
                    return Err(Code::Unauthenticated
                        .because(format!("the controller at {url} is not trusted: {why}; run `berth login`")));
                }
                None => failure = away(&error),
            },
            _ => {}
        }
    }
    Err(failure)
}

/// A name is looked up on another thread, so that the escape key works while DNS hangs.
async fn resolve(url: &str) -> Result<Vec<SocketAddr>, String> {
    if let Ok(address) = url.trim_start_matches("http://").parse() {
        return Ok(vec![address]);
    }
    let url = url.to_owned();
    tokio::task::spawn_blocking(move || quic::resolve(&url)).await.map_err(|why| why.to_string())?
}

async fn dial_address(address: SocketAddr, config: quinn::ClientConfig) -> anyhow::Result<Connection> {
    let endpoint = quinn::Endpoint::new(
        quic::endpoint_config(),
        None,
        quic::socket_towards(address)?,
        Arc::new(quinn::TokioRuntime),
    )?;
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
