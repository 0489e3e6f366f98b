//! Brings a viewer to its terminal: the one that it had, one that exists, or one that the keeper starts for it.

use std::io;
use std::time::{Duration, Instant};

use berth_proto::wire::{self, Answer, Attach, Code, Error, Open, Opened, SandboxKey};
use quinn_proto::StreamId;
use tracing::warn;

use super::stream::Stream;
use super::terminal::Terminal;
use super::uplink::Route;
use super::{Mux, Shared};
use crate::link::{TerminalKey, ToKeeper};
use crate::ring::Ring;

/// How long the viewers of kept terminals have to say that they are still there.
const ROLL_CALL: Duration = Duration::from_secs(2);

/// A viewer that would take a kept terminal, and waits to learn whether one's client has died without a word.
pub(super) struct RollCall {
    stream: Stream,
    attach: Attach,
    pub(super) by: Instant,
}

/// A viewer whose program is being started.
pub(super) struct Arrival {
    pub(super) stream: Option<Stream>,
    open: Open,
}

impl Mux {
    pub(super) fn terminals_of(&self, sandbox: SandboxKey) -> impl Iterator<Item = (usize, &Terminal)> {
        let keys = TerminalKey { sandbox, number: 0 }..=TerminalKey { sandbox, number: u64::MAX };
        self.by_key.range(keys).map(|(_, &index)| (index, &self.terminals[index]))
    }

    pub(super) fn serve_arrival(&mut self, id: StreamId) {
        let uplink = &mut self.shared.uplink;
        let Some(Route::Arriving(mut stream)) = uplink.take_route(id) else { return };
        let attach: Attach = match stream.receive(uplink, wire::MESSAGE_LIMIT) {
            Ok(Some(attach)) => attach,
            Ok(None) => return uplink.set_route(id, Route::Arriving(stream)),
            Err(why) => return stream.fail(uplink, why),
        };
        let sandbox = attach.sandbox.unwrap_or_default();
        if attach.open.as_ref().is_some_and(|open| open.reuse && matches!(self.choose(sandbox, open), Ok(None))) {
            self.with_terminals_of(sandbox, Terminal::call_viewers);
            self.roll_calls.push(RollCall { stream, attach, by: self.shared.now + ROLL_CALL });
        } else {
            self.admit(stream, attach);
        }
    }

    pub(super) fn end_roll_calls(&mut self) {
        for index in (0..self.roll_calls.len()).rev() {
            let RollCall { attach, by, .. } = &self.roll_calls[index];
            let (sandbox, is_late) = (attach.sandbox.unwrap_or_default(), *by <= self.shared.now);
            if is_late {
                self.with_terminals_of(sandbox, |terminal, _| terminal.end_call());
            }
            if !self.terminals_of(sandbox).any(|(_, terminal)| terminal.awaits_answer()) {
                let RollCall { stream, attach, .. } = self.roll_calls.swap_remove(index);
                self.admit(stream, attach);
            }
        }
    }

    fn with_terminals_of(&mut self, sandbox: SandboxKey, act: impl Fn(&mut Terminal, &mut Shared)) {
        for index in self.terminals_of(sandbox).map(|(index, _)| index).collect::<Vec<_>>() {
            self.with_terminal(index, &act);
        }
    }

    fn admit(&mut self, stream: Stream, attach: Attach) {
        let open = attach.open.unwrap_or_default();
        match (self.choose(attach.sandbox.unwrap_or_default(), &open), attach.grant) {
            (Ok(Some(index)), _) => self.seat(index, stream, &open),
            (Ok(None), Some(grant)) => {
                let (viewer, size) = (open.viewer, open.size.unwrap_or_default());
                match self.spawning.insert(viewer, Arrival { stream: Some(stream), open }) {
                    Some(earlier) => {
                        earlier.stream.into_iter().for_each(|stream| stream.close(&mut self.shared.uplink))
                    }
                    None => self.shared.ask_keeper(&ToKeeper::Spawn { grant, viewer, size }),
                }
            }
            (Ok(None), None) => stream.fail(&mut self.shared.uplink, attach.refusal.unwrap_or_default()),
            (Err(error), _) => stream.fail(&mut self.shared.uplink, attach.refusal.unwrap_or(error)),
        }
    }

    /// `None` is a new terminal.
    fn choose(&self, sandbox: SandboxKey, open: &Open) -> Result<Option<usize>, Error> {
        let find = |fits: &dyn Fn(&Terminal) -> bool| {
            self.terminals_of(sandbox).find(|(_, terminal)| fits(terminal)).map(|(index, _)| index)
        };
        let named = self.by_key.get(&TerminalKey { sandbox, number: open.terminal }).copied();
        let seated = if open.terminal == 0 {
            find(&|terminal| terminal.seats(open.viewer))
        } else {
            named.filter(|&index| self.terminals[index].seats(open.viewer))
        };
        let session = sandbox.session;
        let joinable = match (seated, open.terminal) {
            (Some(_), _) => return Ok(seated),
            (None, 0) if open.read_only => find(&Terminal::is_joinable),
            (None, 0) => return Ok(if open.reuse { find(&Terminal::is_unattended) } else { None }),
            (None, _) => named.filter(|&index| self.terminals[index].is_joinable()),
        };
        joinable.map(Some).ok_or_else(|| {
            Code::NotFound.because(match open.terminal {
                _ if open.resume.is_some() => {
                    "the terminal was hung up while the link was down: --keep prevents that".into()
                }
                0 => format!("session {session} has no terminal to watch on {}", self.control.node()),
                number => format!(
                    "session {session} has no terminal {number} on {}: `berth show {session}` lists them",
                    self.control.node()
                ),
            })
        })
    }

    fn seat(&mut self, index: usize, stream: Stream, open: &Open) {
        let opened = Opened {
            node: self.control.node().into(),
            keepalive_ms: self.control.welcome.keepalive_ms.try_into().unwrap_or(u32::MAX),
            round_trip_us: self.shared.uplink.round_trip().as_micros().try_into().unwrap_or(u32::MAX),
            ..Opened::default()
        };
        self.with_terminal(index, |terminal, shared| terminal.seat(stream, open, opened, shared));
    }

    /// Takes on a terminal that the keeper has just started, or had before this mux began.
    pub(super) fn adopt(&mut self, key: TerminalKey, has_input: bool) -> io::Result<()> {
        let ring = Ring::open(self.shared.keeper.take_fd()?)?;
        let outputs = ring.channels().iter().map(|_| self.shared.keeper.take_fd()).collect::<io::Result<_>>()?;
        let input = has_input.then(|| self.shared.keeper.take_fd()).transpose()?;
        let arrival = ring.taken_seats().find_map(|seat| self.spawning.remove(&ring.viewer(seat)));
        let (last_input, index) = (self.last_input_of(key.sandbox), self.terminals.vacant_key());
        let terminal = self.terminals.vacant_entry().insert(Terminal::new(
            key,
            index,
            ring,
            outputs,
            input,
            last_input,
            self.shared.now,
        ));
        self.by_key.insert(key, index);
        if let Err(error) = terminal.watch(&mut self.shared) {
            warn!(sandbox = %key.sandbox, %error, "terminal_not_watched");
        }
        match arrival {
            Some(Arrival { stream: Some(stream), open }) => self.seat(index, stream, &open),
            _ => self.with_terminal(index, |_, _| {}),
        }
        Ok(())
    }

    pub(super) fn spawn_failed(&mut self, viewer: u64, error: Error) {
        if let Some(stream) = self.spawning.remove(&viewer).and_then(|arrival| arrival.stream) {
            stream.fail(&mut self.shared.uplink, error);
        }
    }

    pub(super) fn check_viewers(&mut self) {
        let patience = Duration::from_millis(self.control.welcome.disconnect_ms);
        let unbroken_since = self.control.unbroken_since;
        for index in 0..self.terminals.capacity() {
            if self
                .terminals
                .get_mut(index)
                .is_some_and(|terminal| terminal.check_viewers(unbroken_since, patience, &mut self.shared))
            {
                self.with_terminal(index, |_, _| {});
            }
        }
    }

    pub(super) fn notify(&mut self, sandbox: SandboxKey, text: &str) {
        self.with_terminals_of(sandbox, |terminal, shared| terminal.notify(text, shared));
    }

    /// Adds to the keeper's answer what only the mux knows.
    pub(super) fn count_viewers(&self, answer: &mut Answer) {
        for info in &mut answer.terminals {
            if let Some(&index) =
                self.by_key.get(&TerminalKey { sandbox: answer.sandbox.unwrap_or_default(), number: info.id })
            {
                self.terminals[index].describe(info);
            }
        }
    }
}
