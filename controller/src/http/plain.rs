//! A terminal for a stock WebSocket client: binary messages are its bytes, and text messages are JSON. The controller is
//! the viewer on the client's behalf: it gives credit, resumes when a node's link comes back, and repaints.

use std::future::poll_fn;
use std::time::{Duration, Instant};

use axum::extract::ws::{Message, WebSocket};
use berth_proto::frame;
use berth_proto::quic::Backoff;
use berth_proto::viewer::{Inflow, Outflow};
use berth_proto::wire::leave::How;
use berth_proto::wire::{
    self, Channel, ClientFrame, Code, Error, Keepalive, Leave, Open, Opened, Repaint, Resume, ServerFrame, Size,
};
use berth_proto::wire::{client_frame, server_frame};
use berth_screen::Screen;
use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::time::{interval, sleep_until, timeout};

use super::outbox::Outbox;
use super::terminal::{self, Connection, Gate};
use super::turns::Turn;

/// The least credit that is given: the way to the client is not known, and a browser takes output in bursts.
const WINDOW: u32 = 256 << 10;

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Control {
    Resize {
        rows: u16,
        cols: u16,
    },
    Signal {
        signal: String,
    },
    Keepalive,
    /// All binary messages' bytes that the client has shown since it connected.
    Ack {
        bytes: u64,
    },
    Detach,
    Hangup,
}

enum End {
    /// The socket has closed.
    Closed,
    Left(How),
    Failed(Error),
    /// The viewer has come back on another socket.
    Replaced,
}

struct Viewer {
    gate: Gate,
    open: Open,
    connection: Option<Connection>,
    is_open: bool,
    retry: (Backoff, Instant),
    unsent: Vec<u8>,
    inflow: Inflow,
    outflow: Outflow,
    screen: Screen,
    outbox: Outbox,
    /// When the client last spoke, and when the agent last heard of that.
    heard: Instant,
    passed_on: Instant,
}

fn cells(size: Option<Size>) -> berth_screen::Size {
    let (rows, cols) = size.unwrap_or_default().cells();
    berth_screen::Size { rows, cols }
}

pub(super) async fn serve(
    socket: WebSocket,
    gate: Gate,
    mut turn: Turn,
    open: Open,
    lingers: bool,
    acknowledges: bool,
) {
    let ((sink, mut messages), now) = (socket.split(), Instant::now());
    let inflow = Inflow::new(Channel::Stdout, true, now);
    let mut viewer = Viewer {
        screen: Screen::new(cells(open.size)),
        open: Open { window: inflow.window(), resume: None, ..open },
        gate,
        connection: None,
        is_open: false,
        retry: (Backoff::default(), now),
        unsent: Vec::new(),
        inflow,
        outflow: Outflow::default(),
        outbox: Outbox::new(sink, acknowledges),
        heard: now,
        passed_on: now,
    };
    let timeouts = viewer.gate.service.config.timeouts.clone();
    let mut ticks = interval(Duration::from_secs(1).min(timeouts.viewer_keepalive().duration() / 2));
    let end = loop {
        if viewer.is_open && viewer.unsent.is_empty() {
            viewer.outflow.next_frame(&mut viewer.unsent);
        }
        let is_connected = viewer.connection.is_some();
        let (frames, writer) =
            viewer.connection.as_mut().map(|connection| (&mut connection.frames, &mut connection.writer)).unzip();
        let has_output = viewer.outbox.has_output();
        let step = tokio::select! {
            message = messages.next(), if viewer.outflow.room() > 0 => match message {
                Some(Ok(message)) => viewer.hear_client(message),
                Some(Err(error)) => Err(End::Failed(terminal::complaint(&error))),
                None => Err(End::Closed),
            },
            sent = poll_fn(|context| viewer.outbox.poll_send(context)), if has_output => sent.map_err(|_| End::Closed),
            Some(frame) = async { Some(frames?.next(wire::MESSAGE_LIMIT).await) } => viewer.hear_agent(frame).await,
            Some(written) = async { Some(writer?.write(&viewer.unsent).await) }, if !viewer.unsent.is_empty() => {
                viewer.unsent.drain(..written.unwrap_or(viewer.unsent.len()));
                Ok(())
            }
            () = sleep_until(viewer.retry.1.into()), if !is_connected => {
                viewer.connection = Some(viewer.gate.connect(viewer.open.clone()));
                Ok(())
            }
            () = turn.until_over() => Err(End::Replaced),
            _ = ticks.tick() => viewer.tick(timeouts.viewer_keepalive().duration(), timeouts.disconnect.duration()),
        };
        match step {
            Ok(()) => viewer.give_credit(),
            Err(end) => break end,
        }
    };
    viewer.finish(end, lingers).await;
    let patience = timeouts.disconnect.duration();
    let _ = timeout(patience, poll_fn(|context| viewer.outbox.poll_send(context))).await;
    terminal::close(viewer.outbox.sink, messages).await;
}

impl Viewer {
    fn send(&mut self, frame: client_frame::Kind) {
        if self.connection.is_some() {
            frame::append(&ClientFrame::from(frame), &mut self.unsent);
        }
    }

    fn give_credit(&mut self) {
        // While input waits for room the socket is not read, and a paste would wait for the acks of its own echo.
        if self.outflow.room() == 0 {
            self.outbox.take_sent_for_shown();
        }
        self.inflow.show(self.outbox.backlog(), Instant::now());
        if let Some(mut credit) = self.inflow.credit().filter(|_| self.is_open) {
            credit.window = credit.window.max(WINDOW);
            self.send(client_frame::Kind::Credit(credit));
        }
    }

    /// A ping keeps proxies from dropping a quiet socket, and any client's pong is its keepalive.
    fn tick(&mut self, keepalive: Duration, disconnect: Duration) -> Result<(), End> {
        let now = Instant::now();
        if self.outflow.room() == 0 {
            self.heard = now;
            self.outbox.reassure();
        }
        if now - self.heard >= disconnect {
            return Err(End::Left(How::Close));
        }
        if now - self.passed_on >= keepalive || self.outbox.backlog() > 0 {
            self.passed_on = now;
            self.send(client_frame::Kind::Keepalive(Keepalive {}));
            self.outbox.ping();
        }
        Ok(())
    }

    fn hear_client(&mut self, message: Message) -> Result<(), End> {
        self.heard = Instant::now();
        let text = match message {
            Message::Binary(bytes) if !self.open.read_only => {
                self.outflow.push(&bytes);
                return Ok(());
            }
            Message::Text(text) => text,
            Message::Close(_) => return Err(End::Closed),
            _ => return Ok(()),
        };
        let malformed = |why: serde_json::Error| {
            End::Failed(
                Code::Invalid
                    .because(format!("malformed frame: {:.200}; input goes in binary messages", why.to_string())),
            )
        };
        match serde_json::from_str(&text).map_err(malformed)? {
            Control::Resize { rows, cols } => {
                let size = Size { rows: rows.into(), cols: cols.into(), ..Size::default() };
                self.open.size = Some(size);
                self.screen.resize(cells(Some(size)));
                self.send(client_frame::Kind::Resize(size));
            }
            Control::Signal { signal: name } => {
                // After the input that came before it.
                while self.is_open && self.outflow.next_frame(&mut self.unsent) {}
                self.send(client_frame::Kind::Signal(wire::Signal { name }));
            }
            Control::Keepalive => self.outbox.reassure(),
            Control::Ack { bytes } => self.outbox.acknowledge(bytes),
            Control::Detach => return Err(End::Left(How::Detach)),
            Control::Hangup => return Err(End::Left(How::HangUp)),
        }
        Ok(())
    }

    async fn hear_agent(&mut self, frame: Result<ServerFrame, Error>) -> Result<(), End> {
        use server_frame::Kind;
        match frame.map_or_else(|error| Some(Kind::Error(error)), |frame| frame.kind) {
            Some(Kind::Stdout(output)) => {
                self.inflow.receive(output.offset, output.data.len()).map_err(End::Failed)?;
                self.screen.shown(&output.data);
                self.outbox.push(Message::Binary(output.data));
            }
            Some(Kind::StdinAck(ack)) => self.outflow.confirm(ack.offset).map_err(End::Failed)?,
            Some(Kind::Opened(opened)) => self.opened(opened).await.map_err(End::Failed)?,
            Some(Kind::Repaint(repaint)) => self.repaint(repaint, false).await,
            Some(Kind::Notice(notice)) => self.outbox.say(&json!({"type": "notice", "message": notice.text})),
            Some(Kind::Exit(exit)) => {
                let mut message = json!({"type": "exit", "code": exit.code});
                if !exit.reason.is_empty() {
                    message["reason"] = exit.reason.into();
                }
                self.outbox.say(&message);
                return Err(End::Left(How::Close));
            }
            Some(Kind::Error(error)) if error.code() == Code::Unavailable => {
                self.open.resume.iter_mut().for_each(|resume| resume.stdout = self.inflow.received());
                (self.connection, self.is_open, self.open.window) = (None, false, self.inflow.reopen());
                self.unsent.clear();
                self.retry.1 = Instant::now() + self.retry.0.next_wait();
            }
            Some(Kind::Error(error)) => return Err(End::Failed(error)),
            Some(Kind::Keepalive(_)) => self.send(client_frame::Kind::Keepalive(Keepalive {})),
            Some(Kind::Reply(_)) | None => {}
        }
        Ok(())
    }

    async fn opened(&mut self, opened: Opened) -> Result<(), Error> {
        if self.open.resume.is_none() {
            // The seat may be that of an earlier socket with the same viewer's id.
            self.outflow.start_at(opened.stdin_offset);
            if self.outbox.is_acknowledged() {
                self.outbox.say(
                    &json!({"type": "opened", "terminal": opened.terminal, "node": opened.node, "kept": opened.kept}),
                );
            }
        } else if opened.forgotten {
            self.outflow = Outflow::default();
        }
        self.outflow.rewind(opened.stdin_offset)?;
        self.inflow.opened(opened.largest_window);
        (self.open.node, self.open.terminal) = (opened.node, opened.terminal);
        (self.open.resume, self.is_open, self.retry.0) =
            (Some(Resume { run: opened.run, ..Resume::default() }), true, Backoff::default());
        if let Some(repaint) = opened.repaint {
            self.repaint(repaint, true).await;
        }
        Ok(())
    }

    /// Emulating takes tens of milliseconds, which other users' keystrokes must not wait for.
    async fn repaint(&mut self, repaint: Repaint, scrollback: bool) {
        self.inflow.skip_to(repaint.offset);
        let mut screen = std::mem::replace(&mut self.screen, Screen::new(cells(self.open.size)));
        let painted = tokio::task::spawn_blocking(move || {
            (screen.repaint(&repaint.history, cells(repaint.size), scrollback), screen)
        });
        if let Ok((bytes, screen)) = painted.await {
            self.screen = screen;
            bytes.chunks(wire::CHUNK).for_each(|chunk| self.outbox.push(Message::Binary(chunk.to_vec().into())));
        }
    }

    async fn finish(&mut self, end: End, lingers: bool) {
        let how = match end {
            End::Left(how) => Some(how),
            End::Replaced => {
                self.connection = None;
                return self.outbox.say(&json!({"type": "error", "message": "this terminal was opened elsewhere"}));
            }
            End::Closed => (!lingers).then_some(How::Close),
            End::Failed(error) => {
                self.outbox.say(&json!({"type": "error", "message": error.message}));
                (!lingers).then_some(How::Close)
            }
        };
        while self.is_open && self.outflow.next_frame(&mut self.unsent) {}
        how.into_iter().for_each(|how| self.send(client_frame::Kind::Leave(Leave { how: how.into() })));
        if let Some(connection) = self.connection.take() {
            connection.close(std::mem::take(&mut self.unsent));
        }
    }
}
