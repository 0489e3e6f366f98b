//! A terminal or task as its viewer sees it: a stream that outlives links and daemons, by resuming from byte offsets.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_proto::units::Time;
use berth_proto::viewer::{Inflow, Outflow, keepalive_wait};
use berth_proto::wire::leave::How;
use berth_proto::wire::{self, Channel, ClientFrame, Code, Error, ExitCode, Keepalive, Leave, Open, Opened, Repaint};
use berth_proto::wire::{Resume, ServerFrame, Size, StdinEnd, client_frame, request, server_frame};
use berth_proto::{frame, ids};
use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Sleep, sleep, timeout};

use crate::client::{self, Client, Stream};

/// How long the first open waits for a node that is away.
const OPEN_PATIENCE: Duration = Duration::from_secs(15);
/// An outage shorter than this is not mentioned.
const QUIET_OUTAGE: Duration = Duration::from_millis(700);
/// The link is probed this soon after use, and then ever less often, down to once in `SLOWEST_PROBE`.
const FASTEST_PROBE: Duration = Duration::from_millis(500);
const SLOWEST_PROBE: Duration = Duration::from_secs(8);
const MOST_TYPED_AHEAD: usize = 64 << 20;
const CHANNELS: [Channel; 2] = [Channel::Stdout, Channel::Stderr];

pub(super) enum Event {
    /// For the first time, or after an outage.
    Opened(Opened),
    Output(Channel, Bytes),
    Repaint(Repaint),
    Notice(String),
    Exit(ExitCode),
    /// There may be room for more input.
    Room,
    /// The link has been down for long enough to say so.
    Reconnecting,
}

type Opening = Pin<Box<dyn Future<Output = Result<(server_frame::Kind, Stream), Error>> + Send>>;

enum Link {
    Down { opening: Opening, is_mentioned: bool },
    Up { stream: Stream, _prober: Prober },
}

/// Closes the connection if it stops answering, which ends the stream.
struct Prober(Option<JoinHandle<()>>);

impl Prober {
    fn start(connection: Option<quinn::Connection>, mut used: watch::Receiver<()>) -> Self {
        Self(connection.map(|connection| {
            tokio::spawn(async move {
                let mut gap = FASTEST_PROBE;
                loop {
                    gap = if timeout(gap, used.changed()).await.is_ok() {
                        FASTEST_PROBE
                    } else {
                        SLOWEST_PROBE.min(gap * 2)
                    };
                    sleep(FASTEST_PROBE).await;
                    if !client::is_answering(&connection).await {
                        return;
                    }
                }
            })
        }))
    }
}

impl Drop for Prober {
    fn drop(&mut self) {
        self.0.iter().for_each(JoinHandle::abort);
    }
}

pub(super) struct Remote {
    client: Arc<Client>,
    open: Open,
    /// How long an outage is sat out.
    patience: Duration,
    link: Link,
    inflows: [Inflow; 2],
    outflow: Outflow,
    /// The input has ended, and whether this stream has been told.
    input_end: Option<bool>,
    unsent: Vec<u8>,
    used: watch::Sender<()>,
    keepalive: Duration,
    /// Output of each channel that has yet to be written, and whether keepalives are quick because of it.
    backlogs: [usize; 2],
    is_stalled: bool,
    /// The size in the last `Open`.
    sent_size: Option<Size>,
    /// The next keepalive or, while the link is down, when to say so.
    timer: Pin<Box<Sleep>>,
}

fn begin(client: &Arc<Client>, open: Open, patience: Duration, delay: Duration) -> Opening {
    let client = client.clone();
    Box::pin(async move {
        if !delay.is_zero() {
            sleep(delay).await;
        }
        client.insist(&request::Kind::Open(open).into(), patience).await
    })
}

impl Remote {
    /// `watched` says whether a person is looking at the output.
    pub(super) fn new(client: &Arc<Client>, open: Open, watched: bool, patience: Duration) -> Self {
        let inflows = CHANNELS.map(|channel| Inflow::new(channel, watched, Instant::now()));
        let open = Open { viewer: ids::random_id(), window: inflows[0].window(), ..open };
        let opening = begin(client, open.clone(), OPEN_PATIENCE, Duration::ZERO);
        Self {
            client: client.clone(),
            sent_size: open.size,
            open,
            patience,
            link: Link::Down { opening, is_mentioned: true },
            inflows,
            outflow: Outflow::default(),
            input_end: None,
            unsent: Vec::new(),
            used: watch::Sender::new(()),
            keepalive: Duration::from_secs(30),
            backlogs: [0; 2],
            is_stalled: false,
            timer: Box::pin(sleep(OPEN_PATIENCE)),
        }
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(self.link, Link::Up { .. })
    }

    /// While the link is down it is dropped: what matters of it is sent anew.
    fn send(&mut self, frame: client_frame::Kind) {
        if self.is_up() {
            frame::append(&ClientFrame::from(frame), &mut self.unsent);
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.outflow.room() >= wire::CHUNK
    }

    /// How much input the program has not yet been given.
    pub(super) fn held(&self) -> usize {
        self.outflow.held()
    }

    /// An escape must be found even behind a paste that cannot be sent, so a keyboard is read far beyond the window.
    pub(super) fn has_room_for_keys(&self) -> bool {
        self.outflow.held() < MOST_TYPED_AHEAD
    }

    pub(super) fn input(&mut self, bytes: &[u8]) {
        self.outflow.push(bytes);
        self.used.send_replace(());
    }

    pub(super) fn end_input(&mut self) {
        self.input_end = Some(false);
    }

    pub(super) fn resize(&mut self, size: Size) {
        self.open.size = Some(size);
        self.send(client_frame::Kind::Resize(size));
    }

    pub(super) fn signal(&mut self, name: &str) {
        self.send(client_frame::Kind::Signal(wire::Signal { name: name.into() }));
        self.used.send_replace(());
    }

    /// Gives credit for all output of `channel` but the `backlog` that has yet to be written.
    pub(super) fn shown(&mut self, channel: Channel, backlog: usize) {
        let inflow = &mut self.inflows[channel as usize];
        inflow.show(backlog, Instant::now());
        if let Some(credit) = inflow.credit() {
            self.send(client_frame::Kind::Credit(credit));
        }
        // Silence with output outstanding would tell the agent that the link is down.
        if backlog > 0 && !self.is_stalled && self.is_up() {
            self.is_stalled = true;
            self.set_timer(
                self.keepalive
                    .min(Duration::from_secs(1))
                    .min(self.timer.deadline().duration_since(tokio::time::Instant::now())),
            );
        }
        self.backlogs[channel as usize] = backlog;
    }

    fn set_timer(&mut self, after: Duration) {
        self.timer.as_mut().reset(tokio::time::Instant::now() + after);
    }

    /// Sends and receives until there is something to act on. Nothing is lost if the future is dropped.
    pub(super) async fn next(&mut self) -> Result<Event, Error> {
        loop {
            self.frame_input();
            match &mut self.link {
                Link::Down { opening, is_mentioned } => tokio::select! {
                    biased;
                    opened = opening => return self.opened(opened?),
                    () = &mut self.timer, if !*is_mentioned => {
                        *is_mentioned = true;
                        return Ok(Event::Reconnecting);
                    }
                },
                Link::Up { stream, .. } => tokio::select! {
                    biased;
                    // A stream that takes no more is about to say why, or to end.
                    written = stream.writer.write(&self.unsent), if !self.unsent.is_empty() => {
                        self.unsent.drain(..written.unwrap_or(self.unsent.len()));
                    }
                    () = &mut self.timer => self.keep_alive(),
                    frame = stream.reader.next(wire::MESSAGE_LIMIT) => match frame.and_then(|frame| self.receive(frame)) {
                        Ok(Some(event)) => return Ok(event),
                        Ok(None) => {}
                        Err(error) if error.code() == Code::Unavailable => self.reconnect(),
                        Err(error) => return Err(error),
                    },
                },
            }
        }
    }

    fn frame_input(&mut self) {
        if self.is_up()
            && self.unsent.is_empty()
            && !self.outflow.next_frame(&mut self.unsent)
            && self.input_end == Some(false)
            && self.outflow.is_sent()
        {
            self.input_end = Some(true);
            self.send(client_frame::Kind::StdinEnd(StdinEnd { offset: self.outflow.end() }));
        }
    }

    fn keep_alive(&mut self) {
        self.send(client_frame::Kind::Keepalive(Keepalive {}));
        self.is_stalled = self.backlogs != [0; 2];
        self.set_timer(if self.is_stalled {
            self.keepalive.min(Duration::from_secs(1))
        } else {
            keepalive_wait(self.keepalive, Time::now())
        });
    }

    fn reconnect(&mut self) {
        let [stdout, stderr] = self.inflows.each_ref().map(Inflow::received);
        self.open.resume.iter_mut().for_each(|resume| (resume.stdout, resume.stderr) = (stdout, stderr));
        self.open.window = self.inflows.iter_mut().map(Inflow::reopen).min().unwrap_or(0);
        self.unsent.clear();
        let delay = berth_proto::quic::Backoff::default().next_wait();
        self.link =
            Link::Down { opening: begin(&self.client, self.open.clone(), self.patience, delay), is_mentioned: false };
        self.sent_size = self.open.size;
        self.set_timer(QUIET_OUTAGE);
    }

    fn opened(&mut self, (frame, stream): (server_frame::Kind, Stream)) -> Result<Event, Error> {
        let server_frame::Kind::Opened(opened) = frame else { return Err(client::unexpected()) };
        if opened.forgotten {
            self.outflow = Outflow::default();
        }
        self.outflow.rewind(opened.stdin_offset)?;
        self.input_end = self.input_end.and(Some(false));
        opened.repaint.iter().for_each(|repaint| self.inflows[0].skip_to(repaint.offset));
        // From inside a session, both halves of the way are between a node and the controller.
        let far = Duration::from_micros(opened.round_trip_us.into());
        let round_trip = far + stream.round_trip.unwrap_or(far);
        for inflow in &mut self.inflows {
            inflow.set_round_trip(round_trip);
            inflow.opened(opened.largest_window);
        }
        if opened.keepalive_ms > 0 {
            self.keepalive = Duration::from_millis(opened.keepalive_ms.into());
        }
        let is_task = self.open.program.as_ref().is_some_and(|program| program.pipes);
        let (program, resume) = (
            Some(wire::Program { pipes: is_task, ..Default::default() }),
            Some(Resume { run: opened.run, ..Resume::default() }),
        );
        self.open = Open { node: opened.node.clone(), terminal: opened.terminal, program, resume, ..self.open.clone() };
        self.link = Link::Up { _prober: Prober::start(stream.connection.clone(), self.used.subscribe()), stream };
        self.is_stalled = false;
        self.set_timer(keepalive_wait(self.keepalive, Time::now()));
        if let Some(size) = self.open.size.filter(|_| self.open.size != self.sent_size) {
            self.resize(size);
        }
        CHANNELS
            .into_iter()
            .take(1 + usize::from(is_task))
            .for_each(|channel| self.shown(channel, self.backlogs[channel as usize]));
        Ok(Event::Opened(opened))
    }

    fn receive(&mut self, frame: ServerFrame) -> Result<Option<Event>, Error> {
        use server_frame::Kind;
        self.used.send_replace(());
        Ok(Some(match frame.kind {
            Some(Kind::Stdout(output)) => {
                self.inflows[output.channel() as usize].receive(output.offset, output.data.len())?;
                Event::Output(output.channel(), output.data)
            }
            Some(Kind::Repaint(repaint)) => {
                self.inflows[0].skip_to(repaint.offset);
                Event::Repaint(repaint)
            }
            Some(Kind::Notice(notice)) => Event::Notice(notice.text),
            Some(Kind::Exit(exit)) => {
                self.send(client_frame::Kind::Leave(Leave::default()));
                Event::Exit(exit)
            }
            Some(Kind::StdinAck(ack)) => {
                self.outflow.confirm(ack.offset)?;
                Event::Room
            }
            Some(Kind::Keepalive(_)) => {
                self.keep_alive();
                return Ok(None);
            }
            Some(Kind::Error(error)) => return Err(error),
            // From a newer agent.
            Some(Kind::Opened(_) | Kind::Reply(_)) | None => return Ok(None),
        }))
    }

    /// Hands the last frames to the connection. If they are lost, the agent gives the viewer up by itself.
    pub(super) async fn flush(&mut self) {
        if let Link::Up { stream, .. } = &mut self.link {
            let _ = timeout(Duration::from_secs(1), stream.writer.write_all(&std::mem::take(&mut self.unsent))).await;
        }
    }

    /// Leaves for good. Returns whether the agent has confirmed that, by ending the stream.
    pub(super) async fn leave(&mut self, how: How) -> bool {
        while self.is_up() && self.outflow.next_frame(&mut self.unsent) {}
        self.send(client_frame::Kind::Leave(Leave { how: how.into() }));
        self.flush().await;
        let Link::Up { stream, .. } = &mut self.link else { return false };
        let patience = Duration::from_secs(1) + 4 * stream.round_trip.unwrap_or_default();
        let ended =
            timeout(patience, async { while stream.reader.next::<ServerFrame>(wire::MESSAGE_LIMIT).await.is_ok() {} })
                .await;
        ended.is_ok() && stream.connection.as_ref().is_none_or(|connection| connection.close_reason().is_none())
    }
}
