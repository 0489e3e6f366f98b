//! The WebSockets: a terminal, in either of its two forms, and the client stream that the CLI falls back to.

use std::sync::Arc;

use axum::Extension;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::http::HeaderMap;
use axum::http::header::{HOST, ORIGIN};
use axum::response::Response;
use berth_proto::api::Purpose;
use berth_proto::ids::{self, SessionId};
use berth_proto::reader::Reader;
use berth_proto::wire::{
    self, ClientFrame, Error, Leave, Open, Program, Resume, ServerFrame, Size, client_frame, server_frame,
};
use berth_proto::{bridge, frame};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use prost::Message as _;
use serde::Deserialize;
use tokio::io::{AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf};

use super::extract::{Path, Query, User, Visitor, header};
use super::plain;
use super::problem::Problem;
use super::turns::Turns;
use crate::clients::{self, Origin};
use crate::relay::Outlet;
use crate::service::{Caller, Service};

const PROTOBUF: &str = "berth.v1";
const LARGEST_MESSAGE: usize = 1 << 20;
const FIRST_WINDOW: u32 = 256 << 10;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Parameters {
    /// From /v1/tickets, for a client that cannot send a header.
    ticket: Option<String>,
    /// One of the session's nodes, by name or rank.
    node: Option<String>,
    /// One string for the owner's shell to run.
    command: Option<String>,
    /// Joins this terminal. Without it or a command, a kept one that has no viewer is joined, or else a shell started.
    terminal: Option<u64>,
    /// Starts a shell even if a kept terminal waits.
    new: Option<bool>,
    keep: Option<bool>,
    read_only: Option<bool>,
    rows: Option<u16>,
    cols: Option<u16>,
    /// TERM. The default is xterm-256color.
    term: Option<String>,
    /// A random number, the same on every try. With it a closed socket is a lost link, not a hang-up.
    viewer: Option<u64>,
    /// In the plain form: output counts as shown only once it is acknowledged.
    ack: Option<bool>,
    /// In the protobuf form: `run` from Opened, to resume.
    run: Option<u64>,
    /// In the protobuf form: the offset at which to resume.
    offset: Option<u64>,
    /// In the protobuf form: bytes of output that may come before the first Credit. The default is 262144.
    window: Option<u32>,
}

impl Parameters {
    fn open(self, id: SessionId) -> Open {
        let variables = [("TERM".into(), self.term.unwrap_or("xterm-256color".into()))].into();
        Open {
            session: id.0,
            node: self.node.unwrap_or_default(),
            viewer: self.viewer.unwrap_or_else(ids::random_id),
            terminal: self.terminal.unwrap_or(0),
            reuse: self.command.is_none() && self.new != Some(true),
            program: Some(Program { command: self.command.unwrap_or_default(), variables, ..Program::default() }),
            keep: self.keep.unwrap_or(false),
            read_only: self.read_only.unwrap_or(false),
            size: self.rows.or(self.cols).map(|_| Size {
                rows: self.rows.unwrap_or(0).into(),
                cols: self.cols.unwrap_or(0).into(),
                ..Size::default()
            }),
            window: self.window.unwrap_or(FIRST_WINDOW),
            resume: self.run.map(|run| Resume { run, stdout: self.offset.unwrap_or(0), stderr: 0 }),
        }
    }
}

/// As a browser writes it: without the path, and without the scheme's own port.
fn origin_of(url: &str) -> String {
    let origin = url.split('/').take(3).collect::<Vec<_>>().join("/");
    origin.strip_suffix(if url.starts_with("https:") { ":443" } else { ":80" }).unwrap_or(&origin).into()
}

/// A browser lets any site open a WebSocket to any other, and only says which site it was.
fn check_origin(headers: &HeaderMap, service: &Service) -> Result<(), Problem> {
    let Some(origin) = headers.get(ORIGIN) else { return Ok(()) };
    let origin = origin.to_str().unwrap_or_default();
    let is_own = origin
        .split_once("://")
        .zip(header(headers, HOST))
        .is_some_and(|((_, site), host)| site.eq_ignore_ascii_case(host));
    if is_own || service.config.http.public_url.as_ref().is_some_and(|url| origin_of(url).eq_ignore_ascii_case(origin))
    {
        return Ok(());
    }
    Err(Problem::new(403, format_args!("a page from {origin:.100?} may not connect; see http.public_url")))
}

fn bounded(upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>) -> Result<WebSocketUpgrade, Problem> {
    let upgrade =
        upgrade.map_err(|why| Problem::new(400, format_args!("this route is a WebSocket: {}", why.body_text())))?;
    Ok(upgrade.read_buffer_size(4096).max_message_size(LARGEST_MESSAGE).max_frame_size(LARGEST_MESSAGE))
}

/// Opens a terminal over a WebSocket: protobuf frames with the subprotocol berth.v1, and else bytes and JSON.
#[utoipa::path(get, path = "/v1/sessions/{id}/terminal", operation_id = "open_terminal", params(("id" = SessionId, Path), Parameters),
    responses((status = 101, description = "The WebSocket")))]
pub(super) async fn open(
    visitor: Visitor,
    headers: HeaderMap,
    Extension(turns): Extension<Turns>,
    Path(id): Path<SessionId>,
    parameters: Result<Query<Parameters>, Problem>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, Problem> {
    check_origin(&headers, &visitor.service)?;
    let ticket = parameters.as_ref().ok().and_then(|Query(parameters)| parameters.ticket.as_ref());
    let User { service, caller } = match ticket {
        Some(ticket) => visitor.by_ticket(ticket.clone(), Purpose::Terminal).await?,
        None => visitor.by_token().await?,
    };
    service.may_open(&caller, id, false).await?;
    let Query(parameters) = parameters?;
    let (lingers, acknowledges) = (parameters.viewer.is_some(), parameters.ack.unwrap_or(false));
    let open = parameters.open(id);
    // Else only the node knows whether a terminal will be started or joined, and the refusal is a frame.
    if !(lingers || open.reuse || open.read_only || open.terminal != 0) {
        service.may_open(&caller, id, true).await?;
    }
    let gate = Gate { service, caller };
    Ok(bounded(upgrade)?.protocols([PROTOBUF]).on_upgrade(async move |socket| match socket.protocol() {
        Some(_) => serve_protobuf(socket, gate.connect(open), lingers).await,
        None => plain::serve(socket, gate, turns.take(&open), open, lingers, acknowledges).await,
    }))
}

/// Carries one client stream, as on QUIC, in binary messages. Its Hello holds the token.
#[utoipa::path(get, path = "/v1/stream", security(()), responses((status = 101, description = "The WebSocket")))]
pub(super) async fn stream(
    visitor: Visitor,
    headers: HeaderMap,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, Problem> {
    check_origin(&headers, &visitor.service)?;
    Ok(bounded(upgrade)?.read_buffer_size(bridge::MESSAGE).on_upgrade(async move |socket| {
        let (near, far) = tokio::io::duplex(bridge::MESSAGE);
        let (receive, send) = tokio::io::split(far);
        let serving =
            clients::serve_stream(visitor.service, Origin::Remote(visitor.address), send, Reader::new(receive));
        tokio::spawn(serving);
        bridge::run(socket, near, |message| if let Message::Binary(bytes) = message { bytes } else { Bytes::new() })
            .await;
    }))
}

/// One caller's way to terminals.
pub(super) struct Gate {
    pub(super) service: Arc<Service>,
    caller: Caller,
}

pub(super) struct Connection {
    pub(super) frames: Reader<ReadHalf<DuplexStream>>,
    pub(super) writer: WriteHalf<DuplexStream>,
}

impl Connection {
    /// The relay ends when its output has nowhere to go, so that is read until it has passed the `last` frames on.
    pub(super) fn close(self, last: Vec<u8>) {
        let Self { mut frames, mut writer } = self;
        let sending = async move {
            let _ = writer.write_all(&last).await;
            let _ = writer.shutdown().await;
        };
        let draining = async move { while frames.next::<ServerFrame>(wire::MESSAGE_LIMIT).await.is_ok() {} };
        tokio::spawn(tokio::time::timeout(super::PATIENCE, futures_util::future::join(sending, draining)));
    }
}

impl Gate {
    /// A stream like a QUIC client's, through the same checks and the same relay.
    pub(super) fn connect(&self, open: Open) -> Connection {
        let (service, caller, (near, far)) =
            (self.service.clone(), self.caller.clone(), tokio::io::duplex(2 * wire::CHUNK));
        tokio::spawn(async move {
            let (receive, mut send) = tokio::io::split(far);
            if let Err(error) = clients::view(&service, (&caller, open), &mut send, Reader::new(receive)).await {
                send.put(frame::encode(&failure(error)).into()).await;
            }
        });
        let (frames, writer) = tokio::io::split(near);
        Connection { frames: Reader::new(frames), writer }
    }
}

fn failure(error: Error) -> ServerFrame {
    server_frame::Kind::Error(error).into()
}

fn leave() -> Vec<u8> {
    frame::encode(&ClientFrame::from(client_frame::Kind::Leave(Leave::default())))
}

/// Why a socket could not be read, if the peer can still be told.
pub(super) fn complaint(error: &axum::Error) -> Error {
    wire::Code::Limit.because(format!("the WebSocket was refused ({error}); a message holds 1 MiB at most"))
}

/// Each binary message is one frame, without its length.
async fn serve_protobuf(socket: WebSocket, Connection { mut frames, mut writer }: Connection, lingers: bool) {
    let (mut sink, mut messages) = socket.split();
    let inward = async {
        while let Some(message) = messages.next().await {
            let bytes = match message.map_err(|error| complaint(&error))? {
                Message::Binary(bytes) => {
                    [&u32::try_from(bytes.len()).unwrap_or(u32::MAX).to_be_bytes()[..], &bytes].concat()
                }
                Message::Text(_) => {
                    return Err(wire::Code::Invalid.because("malformed frame: berth.v1 takes only binary messages"));
                }
                _ => continue,
            };
            let _ = writer.write_all(&bytes).await;
        }
        Ok(())
    };
    let outward = async {
        while let Ok(frame) = frames.next::<ServerFrame>(wire::MESSAGE_LIMIT).await {
            let is_last = matches!(frame.kind, Some(server_frame::Kind::Exit(_)));
            if sink.send(Message::Binary(frame.encode_to_vec().into())).await.is_err() || is_last {
                break;
            }
        }
        Ok(())
    };
    let result: Result<(), Error> = tokio::select! {
        result = inward => result,
        result = outward => result,
    };
    Connection { frames, writer }.close(if lingers { Vec::new() } else { leave() });
    if let Err(error) = result {
        let _ = sink.send(Message::Binary(failure(error).encode_to_vec().into())).await;
    }
    close(sink, messages).await;
}

/// Waits for the peer's own close: a socket that is dropped with unread input is reset, and loses what it had sent.
pub(super) async fn close(
    mut sink: impl futures_util::Sink<Message> + Unpin,
    mut messages: impl futures_util::Stream<Item = Result<Message, axum::Error>> + Unpin,
) {
    let closing = async {
        let _ = sink.send(Message::Close(Some(axum::extract::ws::CloseFrame { code: 1000, reason: "".into() }))).await;
        while let Some(Ok(message)) = messages.next().await {
            if matches!(message, Message::Close(_)) {
                return;
            }
        }
        // After a refused message nothing more can be read, so the peer is given time instead.
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    };
    let _ = tokio::time::timeout(super::PATIENCE, closing).await;
}
