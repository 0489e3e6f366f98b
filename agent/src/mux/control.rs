//! The mux's two superiors: keeps a connection to the controller, and passes messages between it and the keeper.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use berth_proto::quic::{self, Backoff};
use berth_proto::tls;
use berth_proto::wire::{self, AgentStream, FromAgent, Hello, Join, Question, Request, ServerFrame, ToAgent, Welcome};
use berth_proto::wire::{agent_stream, from_agent, question, request, server_frame, to_agent};
use quinn_proto::{ConnectionError, Event, StreamEvent};
use tracing::{debug, info, warn};

use super::Mux;
use super::stream::{Broken, Stream};
use super::uplink::Route;
use crate::link::{Dial, ToKeeper, ToMux};

/// For the handshake, and again for the welcome.
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// For the handshake, when there is another controller to try.
const HASTY_TIMEOUT: Duration = Duration::from_millis(1500);
const WAIT_AFTER_REFUSAL: Duration = Duration::from_secs(10);

enum Phase {
    /// For the keeper's `Dial`.
    Waiting,
    Resting {
        until: Instant,
    },
    Dialling {
        by: Instant,
    },
    /// A late heartbeat earns a ping, which a restarted controller answers with a reset.
    Registered {
        heard: Instant,
        pinged: bool,
    },
}

pub(super) struct Control {
    dial: Option<Box<Dial>>,
    phase: Phase,
    stream: Option<Stream>,
    backoff: Backoff,
    /// Tries since the last welcome; it picks among the controller's addresses.
    tries: usize,
    /// Picks among several controllers. It starts at random, so that nodes spread over them.
    choice: usize,
    pub(super) welcome: Welcome,
    /// Since when the controller has been heard without a break. No viewer's silence counts from before.
    pub(super) unbroken_since: Instant,
}

impl Control {
    pub(super) fn new(now: Instant) -> Self {
        let (phase, backoff, welcome) = (Phase::Waiting, Backoff::default(), Welcome::default());
        let choice = usize::from(u16::from_le_bytes(berth_proto::ids::random()));
        Self { dial: None, phase, stream: None, backoff, tries: 0, choice, welcome, unbroken_since: now }
    }

    fn has_several(&self) -> bool {
        self.dial.as_ref().is_some_and(|dial| dial.controller.contains(','))
    }

    fn heartbeat(&self) -> Duration {
        Duration::from_millis(self.welcome.heartbeat_ms.min(60_000))
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        match self.phase {
            Phase::Waiting => None,
            Phase::Resting { until: at } | Phase::Dialling { by: at } => Some(at),
            Phase::Registered { heard, pinged: false } => Some(heard + self.heartbeat() * 5 / 4),
            Phase::Registered { heard, pinged: true } => {
                Some(heard + self.heartbeat() * 2 + Duration::from_secs(if self.has_several() { 1 } else { 3 }))
            }
        }
    }

    pub(super) fn is_registered(&self) -> bool {
        matches!(self.phase, Phase::Registered { .. })
    }

    pub(super) fn node(&self) -> &str {
        self.dial.as_ref().map_or("", |dial| berth_proto::ids::host_of(&dial.register.node))
    }
}

impl Mux {
    /// Breaks when the mux is to end.
    pub(super) fn hear_keeper(&mut self) -> Result<ControlFlow<()>> {
        self.shared.keeper.flush();
        while let Some(message) = self.shared.keeper.receive()? {
            match message {
                ToMux::Dial(dial) => {
                    (self.control.dial, self.control.phase) = (Some(dial), Phase::Resting { until: self.shared.now });
                }
                ToMux::Controller(message) => self.tell_controller(message),
                ToMux::Sandbox { key, owner, deadline_ms, private_network } => {
                    self.add_sandbox(key, owner, deadline_ms, private_network)?
                }
                ToMux::Deadline { key, deadline_ms } => self.set_deadline(key, deadline_ms),
                ToMux::SandboxGone(key) => self.remove_sandbox(key),
                ToMux::Terminal { key, input } => self.adopt(key, input)?,
                ToMux::SpawnFailed { viewer, error } => self.spawn_failed(viewer, error),
                ToMux::Exited(key, exit) => {
                    if let Some(&index) = self.by_key.get(&key) {
                        self.with_terminal(index, |terminal, _| terminal.exited(exit));
                    }
                }
                ToMux::Notice(key, text) => self.notify(key, &text),
                ToMux::Quit => {
                    self.shared.uplink.hang_up(self.shared.now, &self.shared.watchlist);
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Without a controller the message is dropped: reconciliation tells the next one everything.
    pub(super) fn tell_controller(&mut self, mut message: FromAgent) {
        if let Some(from_agent::Kind::Answer(answer)) = &mut message.kind {
            self.count_viewers(answer);
        }
        if self.control.is_registered() {
            self.control.stream.iter_mut().for_each(|stream| stream.send(&mut self.shared.uplink, &message));
        }
    }

    pub(super) fn hear_controller(&mut self) {
        while let Some(event) = self.shared.uplink.next_event() {
            match event {
                Ok(Event::Connected) => self.introduce(),
                Ok(Event::Stream(StreamEvent::Opened { .. })) => {
                    while let Some(id) = self.shared.uplink.accept() {
                        self.serve_stream(id);
                    }
                }
                Ok(Event::Stream(
                    StreamEvent::Readable { id } | StreamEvent::Writable { id } | StreamEvent::Stopped { id, .. },
                )) => self.serve_stream(id),
                Ok(Event::DatagramReceived) => self.deliver_packets(),
                Ok(Event::ConnectionLost { reason: ConnectionError::ApplicationClosed(close) })
                    if close.error_code == quic::REMOVED =>
                {
                    self.shared.ask_keeper(&ToKeeper::Removed(String::from_utf8_lossy(&close.reason).into()));
                    self.rest(WAIT_AFTER_REFUSAL);
                }
                Ok(Event::ConnectionLost { reason }) => match refusal(&reason) {
                    Some(why) => self.refused(why),
                    None => self.disconnect(&reason),
                },
                Ok(_) => {}
                Err(error) => self.disconnect(&error),
            }
        }
        if self.control.next_timer().is_some_and(|at| at <= self.shared.now) {
            match &mut self.control.phase {
                Phase::Resting { .. } => self.dial().unwrap_or_else(|error| self.disconnect(&error)),
                Phase::Registered { pinged: pinged @ false, .. } => {
                    *pinged = true;
                    self.shared.uplink.connection().into_iter().for_each(|connection| connection.ping());
                }
                _ => {
                    self.control.choice += usize::from(self.control.is_registered());
                    self.disconnect(&"it does not answer");
                }
            }
        }
    }

    /// Resolving a name blocks, but only while no viewer can be served anyway.
    fn dial(&mut self) -> Result<()> {
        let dial = self.control.dial.as_ref().ok_or_else(|| anyhow!("there is nobody to dial"))?;
        let places = quic::places(&dial.controller);
        let addresses = quic::resolve(places[self.control.choice % places.len()]);
        self.shared.tally.calibrate();
        let addresses = addresses.map_err(|why| anyhow!(why))?;
        let peer = addresses
            .iter()
            .cycle()
            .nth(self.control.tries / places.len())
            .ok_or_else(|| anyhow!("it has no address"))?;
        let config = quic::client_config(*peer, dial.pin, dial.join_token.is_none().then_some(&dial.credential))?;
        self.shared.now = Instant::now();
        let patience = if self.control.has_several() { HASTY_TIMEOUT } else { DIAL_TIMEOUT };
        self.control.phase = Phase::Dialling { by: self.shared.now + patience };
        self.shared.uplink.dial(*peer, config, self.shared.now, &self.shared.watchlist)
    }

    fn introduce(&mut self) {
        self.control.phase = Phase::Dialling { by: self.shared.now + DIAL_TIMEOUT };
        let uplink = &mut self.shared.uplink;
        let (Some(dial), Some(mut stream)) = (&self.control.dial, uplink.open(Route::Control)) else { return };
        if let Some(token) = dial.join_token.clone() {
            let join = Join {
                node: dial.register.node.clone(),
                public_key: tls::public_key(&dial.credential.key).unwrap_or_default(),
            };
            stream.send(uplink, &Hello { version: wire::VERSION, token });
            stream.send(uplink, &Request::from(request::Kind::Join(join)));
        } else {
            stream.send(uplink, &AgentStream::from(agent_stream::Kind::Register(dial.register.clone())));
        }
        // Orders and heartbeats go before terminals' output.
        let _ = uplink.connection().map(|connection| connection.send_stream(stream.id).set_priority(1));
        self.control.stream = Some(stream);
    }

    pub(super) fn serve_control(&mut self) {
        let is_joining = self.control.dial.as_ref().is_some_and(|dial| dial.join_token.is_some());
        match if is_joining { self.hear_join() } else { self.hear_orders() } {
            Ok(()) => {}
            Err(Broken::Gone) => self.disconnect(&"it closed the control stream"),
            Err(Broken::Refused(error)) if is_joining && error.code() != wire::Code::Unavailable => {
                self.refused(error.message)
            }
            Err(Broken::Refused(error)) => self.disconnect(&error),
        }
    }

    fn hear_join(&mut self) -> Result<(), Broken> {
        let (Some(stream), Some(dial)) = (&mut self.control.stream, &mut self.control.dial) else { return Ok(()) };
        match stream.receive::<ServerFrame>(&mut self.shared.uplink, wire::REQUEST_LIMIT)?.map(|frame| frame.kind) {
            None => Ok(()),
            Some(Some(server_frame::Kind::Reply(certificate))) => {
                (dial.credential.certificate, dial.join_token) = (certificate.clone(), None);
                self.shared.ask_keeper(&ToKeeper::Certified { certificate });
                self.rest(Duration::ZERO);
                Ok(())
            }
            Some(Some(server_frame::Kind::Error(error))) => Err(error.into()),
            Some(_) => Err(Broken::Gone),
        }
    }

    fn hear_orders(&mut self) -> Result<(), Broken> {
        while let Some(stream) = &mut self.control.stream {
            stream.flush(&mut self.shared.uplink);
            let Some(message) = stream.receive::<ToAgent>(&mut self.shared.uplink, wire::MESSAGE_LIMIT)? else { break };
            match message.kind {
                Some(to_agent::Kind::Welcome(welcome)) => self.welcomed(welcome),
                Some(to_agent::Kind::Certificate(certificate)) => {
                    self.control.dial.iter_mut().for_each(|dial| dial.credential.certificate.clone_from(&certificate));
                    self.shared.ask_keeper(&ToKeeper::Certified { certificate });
                }
                Some(to_agent::Kind::Heartbeat(_)) => {
                    self.heartbeat();
                    self.shared.ask_keeper(&ToKeeper::Controller(message));
                }
                Some(to_agent::Kind::Question(Question { id, kind: Some(question::Kind::FlushLog(key)) })) => {
                    self.flush_log(key, id, false)
                }
                Some(to_agent::Kind::Question(Question { id, kind: Some(question::Kind::FlushScreens(key)) })) => {
                    self.flush_log(key, id, true)
                }
                _ => self.shared.ask_keeper(&ToKeeper::Controller(message)),
            }
        }
        Ok(())
    }

    fn welcomed(&mut self, welcome: Welcome) {
        info!(node = self.control.node(), "controller_connected");
        let control = &mut self.control;
        (control.backoff, control.tries, control.welcome) = (Backoff::default(), 0, welcome);
        (control.phase, control.unbroken_since) =
            (Phase::Registered { heard: self.shared.now, pinged: false }, self.shared.now);
        if welcome.was_lost {
            self.terminals.iter().for_each(|(_, terminal)| terminal.keep());
        }
    }

    /// Viewers are given up only here, on word from the controller, so that its absence never counts as theirs.
    fn heartbeat(&mut self) {
        let (now, interval) = (self.shared.now, self.control.heartbeat());
        if matches!(self.control.phase, Phase::Registered { heard, .. } if now - heard > interval * 2) {
            self.control.unbroken_since = now;
        }
        self.control.phase = Phase::Registered { heard: now, pinged: false };
        self.shared.tally.calibrate();
        self.check_viewers();
        self.warn_the_idle();
        self.gather_log();
    }

    fn refused(&mut self, why: String) {
        let controller = self.control.dial.as_ref().map_or("", |dial| &dial.controller);
        self.shared.ask_keeper(&ToKeeper::Refused(format!(
            "the controller at {controller} and this node do not accept each other: {why}"
        )));
        self.control.choice += 1;
        self.rest(WAIT_AFTER_REFUSAL);
    }

    fn disconnect(&mut self, why: &dyn std::fmt::Display) {
        let controller = self.control.dial.as_ref().map_or("", |dial| &dial.controller);
        match self.control.tries {
            0 => warn!(controller, %why, "controller_unreachable"),
            tries => debug!(controller, %why, tries, "controller_unreachable"),
        }
        self.control.tries += 1;
        // A controller that has closed a working connection, as at a takeover, is known to be alive.
        self.control.choice += usize::from(!self.control.is_registered());
        let wait = self.control.backoff.next_wait();
        self.rest(wait);
    }

    fn rest(&mut self, wait: Duration) {
        self.shared.uplink.hang_up(self.shared.now, &self.shared.watchlist);
        (self.control.stream, self.control.phase) = (None, Phase::Resting { until: self.shared.now + wait });
        self.spawning.values_mut().for_each(|arrival| arrival.stream = None);
        self.roll_calls.clear();
        self.log.lose_stream();
        self.drop_tunnels();
        for index in self.by_key.values().copied().collect::<Vec<_>>() {
            self.with_terminal(index, |terminal, _| terminal.lose_streams());
        }
    }
}

fn refusal(error: &ConnectionError) -> Option<String> {
    const TLS_ALERTS: std::ops::Range<u64> = 0x100..0x200;
    match error {
        ConnectionError::ApplicationClosed(close) if close.error_code == quic::REFUSED => {
            Some(String::from_utf8_lossy(&close.reason).into())
        }
        ConnectionError::ConnectionClosed(close) if TLS_ALERTS.contains(&close.error_code.into()) => Some(
            "the node's certificate is not valid there, or has expired: join again, with a new token from `berth node join-token`".into(),
        ),
        _ => tls::distrust(error).map(Into::into),
    }
}
