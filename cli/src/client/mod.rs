//! The way to the controller: one QUIC connection, made when it is needed; a WebSocket for each stream, where UDP is
//! blocked; or a Unix socket.

mod dial;
pub(crate) mod probe;
mod quic;
mod websocket;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::anyhow;
use berth_proto::api::{Call, Download};
use berth_proto::quic::{Backoff, DEFAULT_PORT};
use berth_proto::reader::Reader;
use berth_proto::token::Token;
use berth_proto::wire::{self, Code, Error, Hello, Request, ServerFrame, request, server_frame};
use berth_proto::{files, frame};
use quinn::Connection;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use self::dial::{Dialled, Dialler};
pub(crate) use self::quic::is_answering;
use self::quic::until_lost;
use crate::credentials::Credentials;

pub(crate) struct Stream {
    pub(crate) reader: Reader<Box<dyn AsyncRead + Send + Unpin>>,
    pub(crate) writer: Box<dyn AsyncWrite + Send + Unpin>,
    /// `None` on a Unix socket or a WebSocket, where the kernel watches the link.
    pub(crate) connection: Option<Connection>,
    /// `None` on a Unix socket.
    pub(crate) round_trip: Option<Duration>,
}

/// The chunks of a download.
pub(crate) struct Chunks {
    first: Option<server_frame::Kind>,
    stream: Stream,
}

impl Chunks {
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let frame = match self.first.take() {
            Some(first) => first,
            None => self.stream.receive().await?,
        };
        let server_frame::Kind::Reply(chunk) = frame else { return Err(unexpected()) };
        Ok((!chunk.is_empty()).then_some(chunk))
    }
}

impl Stream {
    async fn receive(&mut self) -> Result<server_frame::Kind, Error> {
        let frame: ServerFrame = tokio::select! {
            biased;
            frame = self.reader.next(wire::MESSAGE_LIMIT) => {
                frame.map_err(|error| if error.code() == Code::Unavailable { lost() } else { error })?
            }
            () = until_lost(self.connection.clone()) => return Err(lost()),
        };
        match frame.kind {
            Some(server_frame::Kind::Error(error)) => Err(error),
            kind => kind.ok_or_else(unexpected),
        }
    }
}

enum Way {
    Network { credentials: Credentials, dialler: Dialler, connection: Option<Connection> },
    Socket(PathBuf),
}

pub(crate) struct Client {
    way: Mutex<Way>,
    was_reached: AtomicBool,
}

impl Client {
    pub(crate) fn new(credentials: Credentials) -> anyhow::Result<Self> {
        Token::parse(&credentials.token).map_err(|why| anyhow!("the token is wrong: {why}"))?;
        Ok(Self {
            way: Way::Network { credentials, dialler: Dialler::new()?, connection: None }.into(),
            was_reached: false.into(),
        })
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
                    Stream {
                        reader: Reader::new(Box::new(read)),
                        writer: Box::new(write),
                        connection: None,
                        round_trip: None,
                    },
                    String::new(),
                ))
            }
            Way::Network { credentials, dialler, connection } => {
                let dialled = match connection.take().filter(|connection| connection.close_reason().is_none()) {
                    Some(live) => Dialled::Quic(live),
                    None => dialler.dial(credentials).await?,
                };
                self.was_reached.store(true, Relaxed);
                let stream = match dialled {
                    Dialled::WebSocket(stream) => stream,
                    Dialled::Quic(live) => {
                        let (write, read) = connection.insert(live.clone()).open_bi().await.map_err(|_| lost())?;
                        let (reader, writer) = (Reader::new(Box::new(read) as _), Box::new(write));
                        Stream { reader, writer, round_trip: Some(live.rtt()), connection: Some(live) }
                    }
                };
                Ok((stream, credentials.token.clone()))
            }
        }
    }

    /// The controller's `HOST:PORT`, as this client reaches it.
    pub(crate) async fn place(&self) -> Option<String> {
        let Way::Network { credentials, dialler, .. } = &*self.way.lock().await else { return None };
        let (place, has_port) = berth_proto::quic::place(dialler.last_place(&credentials.url));
        Some(if has_port { place.into() } else { format!("{place}:{DEFAULT_PORT}") })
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
        let Way::Network { credentials, .. } = &mut *self.way.lock().await else { return None };
        *credentials = renew_boxed(credentials.socket.clone()?).await.ok()?;
        Some(())
    }

    async fn request_once(&self, request: &Request) -> Result<(server_frame::Kind, Stream), Error> {
        let (mut stream, token) = self.open().await?;
        let mut bytes = frame::encode(&Hello { version: wire::VERSION, token });
        frame::append(request, &mut bytes);
        let watched = stream.connection.clone();
        tokio::select! {
            biased;
            // A refusal may stop the stream before all is written, and is still there to be read.
            _ = stream.writer.write_all(&bytes) => {}
            () = until_lost(watched) => return Err(lost()),
        }
        Ok((stream.receive().await?, stream))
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
                    self.move_on().await;
                    sleep(backoff.next_wait()).await
                }
                result => return result,
            }
        }
    }

    /// A controller that answers may yet be cut off from the others. Streams that are open keep their connection.
    async fn move_on(&self) {
        if let Way::Network { credentials, connection, .. } = &mut *self.way.lock().await
            && credentials.url.contains(',')
        {
            *connection = None;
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

    /// Only the first chunk is waited for with `patience`.
    pub(crate) async fn download(&self, what: &Download, patience: Duration) -> Result<Chunks, Error> {
        let json = serde_json::to_vec(what).map_err(|why| Code::Internal.because(why))?;
        let (first, stream) = self.insist(&request::Kind::Download(json).into(), patience).await?;
        Ok(Chunks { first: Some(first), stream })
    }

    /// Sends what has been written and tells the controller, without waiting for a round trip.
    pub(crate) async fn close(&self) {
        tokio::task::yield_now().await;
        if let Way::Network { connection: Some(connection), .. } = &*self.way.lock().await {
            connection.close(0u32.into(), b"");
        }
        tokio::task::yield_now().await;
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
