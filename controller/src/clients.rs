//! Serves clients' streams: from QUIC connections and WebSockets, from inside sandboxes, and from the controller's Unix socket.

use std::sync::Arc;
use std::time::Duration;

use berth_proto::api::Call;
use berth_proto::reader::Reader;
use berth_proto::token::Token;
use berth_proto::wire::{self, Code, Error, Hello, Open, Request, SandboxKey, ServerFrame, request, server_frame};
use berth_proto::{frame, quic};
use futures_util::TryStreamExt;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::peers::follower;
use crate::relay::{self, Inlet, Outlet};
use crate::service::{Caller, Proof, Service};

/// For each of a stream's first messages.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) enum Origin {
    Remote(std::net::IpAddr),
    /// A node, and a sandbox on it.
    Inside(Arc<str>, SandboxKey),
    /// Another controller has read the `Hello`, and admitted this caller.
    Follower(Box<Caller>),
}

pub(crate) async fn expect<M: prost::Message + Default>(
    reader: &mut Reader<impl AsyncRead + Unpin>,
    limit: usize,
) -> Result<M, Error> {
    tokio::time::timeout(PATIENCE, reader.next(limit))
        .await
        .map_err(|_| Code::Invalid.because("the request did not come whole in 30 s"))?
}

async fn hello(reader: &mut Reader<impl AsyncRead + Unpin>) -> Result<String, Error> {
    let Hello { version, token } = expect(reader, wire::HELLO_LIMIT).await?;
    wire::check_version(version).map(|()| token)
}

async fn request(reader: &mut Reader<impl AsyncRead + Unpin>, limit: usize) -> Result<request::Kind, Error> {
    expect::<Request>(reader, limit)
        .await?
        .kind
        .ok_or_else(|| Code::Invalid.because("malformed frame: the request is of no known kind"))
}

fn parse<T: serde::de::DeserializeOwned>(json: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(json).map_err(|why| {
        Code::Invalid.because(format!("the call is malformed, or newer than the controller: {:.200}", why.to_string()))
    })
}

async fn call(service: &Service, caller: &Caller, json: &[u8]) -> Result<Vec<u8>, Error> {
    // Boxed, or every viewer's task would be as large as the largest call.
    Box::pin(service.call(caller, parse(json)?)).await
}

async fn download(
    service: &Arc<Service>,
    caller: &Caller,
    json: &[u8],
    send: &mut impl Outlet,
    mut reader: Reader<impl Inlet>,
) -> Result<(), Error> {
    let mut chunks = service.download(caller, parse(json)?).await?;
    let sending = async {
        while let Some(chunk) = chunks.try_next().await? {
            let reply = ServerFrame::from(server_frame::Kind::Reply(chunk.into()));
            send.put(frame::encode(&reply).into())
                .await
                .ok_or_else(|| Code::Unavailable.because("the client has gone"))?;
        }
        Ok(())
    };
    // A download that follows a quiet session would else never learn that its client has gone.
    tokio::select! {
        result = sending => result,
        _ = reader.next::<Hello>(0) => Ok(()),
    }
}

async fn answer(stream: &mut (impl AsyncWrite + Unpin), result: Result<Vec<u8>, Error>) {
    let kind = result.map_or_else(server_frame::Kind::Error, server_frame::Kind::Reply);
    let _ = stream.write_all(&frame::encode(&ServerFrame::from(kind))).await;
}

/// Counts the streams of a connection that are being served, and keeps its peer's allowance ahead of them.
pub(crate) struct OpenStreams {
    count: Arc<()>,
    allowance: quic::Allowance,
}

impl OpenStreams {
    pub(crate) fn up_to(most: u32) -> Self {
        Self { count: Arc::new(()), allowance: quic::Allowance::up_to(most) }
    }

    pub(crate) fn spawn(&mut self, connection: &quinn::Connection, serve: impl Future + Send + 'static) {
        if let Some(more) = self.allowance.raise(Arc::strong_count(&self.count)) {
            connection.set_max_concurrent_bi_streams(more);
        }
        // Boxed, or the task would hold it twice.
        let (counted, serve) = (self.count.clone(), Box::pin(serve));
        tokio::spawn(async move {
            serve.await;
            drop(counted);
        });
    }
}

pub(crate) async fn serve_connection(service: Arc<Service>, connection: quinn::Connection) {
    let mut streams = OpenStreams::up_to(quic::CLIENT_STREAMS);
    loop {
        tokio::select! {
            Ok((send, receive)) = connection.accept_bi() => {
                let origin = Origin::Remote(connection.remote_address().ip());
                let serve = serve_stream(service.clone(), origin, send, Reader::new(receive));
                streams.spawn(&connection, serve);
            }
            // A client's probe of the link, which QUIC has already acknowledged.
            Ok(_) = connection.read_datagram() => {}
            else => return,
        }
    }
}

pub(crate) async fn serve_stream(
    service: Arc<Service>,
    origin: Origin,
    mut send: impl Outlet,
    reader: Reader<impl Inlet>,
) {
    if let Some(result) = respond(&service, origin, &mut send, reader).await.transpose() {
        answer(&mut send, result).await;
    }
}

/// `None` after a terminal's stream, or one that the leader has answered, has run its course.
async fn respond(
    service: &Arc<Service>,
    origin: Origin,
    send: &mut impl Outlet,
    mut reader: Reader<impl Inlet>,
) -> Result<Option<Vec<u8>>, Error> {
    let token = if let Origin::Follower(_) = origin { String::new() } else { hello(&mut reader).await? };
    // Asked before the caller is admitted: one that was admitted on a follower is not watched for revocation here.
    let is_leader = service.peers.leads().await;
    let caller = match origin {
        Origin::Inside(node, key) => service.caller_inside(&node, key)?,
        Origin::Follower(caller) => service.recognize(*caller)?,
        Origin::Remote(address) if Token::parse(&token).is_ok_and(|token| token.grant_key.is_some()) => {
            return Box::pin(join(service, (address, token), send, reader)).await;
        }
        Origin::Remote(address) => service.admit(Proof::Token(token), address).await?,
    };
    match request(&mut reader, wire::REQUEST_LIMIT).await? {
        request::Kind::Open(open) => view(service, (&caller, open), send, reader).await.map(|()| None),
        request::Kind::Join(_) => Err(out_of_place()),
        other if !is_leader => {
            Box::pin(follower::pass_request(&service.peers, (&caller, other), send, reader)).await.map(|()| None)
        }
        request::Kind::Call(json) => call(service, &caller, &json).await.map(Some),
        request::Kind::Download(json) => {
            Box::pin(download(service, &caller, &json, send, reader)).await.map(|()| Some(Vec::new()))
        }
    }
}

fn out_of_place() -> Error {
    Code::Forbidden.because("nodes join with a join token, and do nothing else with it")
}

async fn join(
    service: &Service,
    (address, token): (std::net::IpAddr, String),
    send: &mut impl Outlet,
    mut reader: Reader<impl Inlet>,
) -> Result<Option<Vec<u8>>, Error> {
    if !service.peers.leads().await {
        return follower::pass_join(&service.peers, (address, token), send, reader).await.map(|()| None);
    }
    let (only, standing) = service.joiner_with_token(&token).map_err(|error| service.count_failure(address, error))?;
    let request::Kind::Join(join) = request(&mut reader, wire::HELLO_LIMIT).await? else {
        return Err(out_of_place());
    };
    standing.check()?;
    service.join(only, join).await.map(Some)
}

/// Carries one viewer's stream, from the decision on it to its end.
pub(crate) async fn view(
    service: &Arc<Service>,
    (caller, open): (&Caller, Open),
    send: &mut impl Outlet,
    reader: Reader<impl Inlet>,
) -> Result<(), Error> {
    if !service.peers.leads().await {
        return Box::pin(follower::view(service, (caller, open), send, reader)).await;
    }
    // It may have been admitted while this controller was a follower.
    let caller = service.recognize(caller.clone())?;
    let route = Box::pin(service.route(&caller, open)).await?;
    tokio::select! {
        biased;
        // The stream may be within a frame, so nothing is added to it. The viewer comes back, and hears why.
        _ = caller.standing.revoked() => Ok(()),
        result = relay::run(route, send, reader) => result,
    }
}

/// Here the kernel names the caller, who needs no token: this is how the first one is got.
pub(crate) async fn serve_local(service: Arc<Service>, mut socket: UnixStream) {
    let result = async {
        let uid = socket.peer_cred().map_err(|why| Code::Unauthenticated.because(why))?.uid();
        let mut reader = Reader::new(&mut socket);
        hello(&mut reader).await?;
        let request::Kind::Call(json) = request(&mut reader, wire::HELLO_LIMIT).await? else {
            return Err(Code::Invalid.because("this socket takes only calls"));
        };
        let caller = service.caller_with_uid(uid).await?;
        // Whoami gives the address to come back to, which is to be this machine's.
        match matches!(parse(&json)?, Call::Whoami) || service.peers.leads().await {
            true => call(&service, &caller, &json).await,
            false => follower::call(&service.peers, &caller, json).await,
        }
    };
    let result = result.await;
    answer(&mut socket, result).await;
}
