//! The mux: the process that has the network and no privileges. One epoll loop moves bytes between terminals and QUIC
//! streams. This file is that loop.

mod attach;
mod control;
mod inside;
mod log;
mod privileges;
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), path = "no_seccomp.rs")]
mod seccomp;
mod stream;
mod terminal;
mod uplink;
mod viewer;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use berth_proto::wire::{SandboxKey, from_agent};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use quinn_proto::StreamId;
use slab::Slab;

use self::terminal::Terminal;
use self::uplink::{Route, Uplink};
use crate::link::{Link, TerminalKey, ToKeeper};
use crate::sys::fd;
use crate::tally::Tally;

/// The variable by which the keeper starts a mux: its link's descriptor, then the uid and gid to drop to, if any.
pub(crate) const ORDERS: &str = "BERTH_AGENT_MUX";

/// What an event is about. The numbers are places in the slabs.
#[derive(Clone, Copy)]
enum Source {
    Uplink,
    Keeper,
    /// A PTY's master, or a task's stdout.
    Stdout(usize),
    Stderr(usize),
    Stdin(usize),
    Listener(usize),
    Tun(usize),
    Tunnel(usize),
}

impl Source {
    fn token(self) -> Token {
        let (kind, index) = match self {
            Self::Uplink => (0, 0),
            Self::Keeper => (1, 0),
            Self::Stdout(index) => (2, index),
            Self::Stderr(index) => (3, index),
            Self::Stdin(index) => (4, index),
            Self::Listener(index) => (5, index),
            Self::Tun(index) => (6, index),
            Self::Tunnel(index) => (7, index),
        };
        Token(index << 3 | kind)
    }

    fn of(Token(token): Token) -> Self {
        use Source::{Keeper, Listener, Stderr, Stdin, Stdout, Tun, Tunnel, Uplink};
        let index = token >> 3;
        [Uplink, Keeper, Stdout(index), Stderr(index), Stdin(index), Listener(index), Tun(index), Tunnel(index)]
            [token & 7]
    }
}

/// The epoll set. The keeper holds the same files, so closing a descriptor does not take it out: `forget` must.
struct Watchlist(mio::Registry);

impl Watchlist {
    fn add(&self, fd: impl AsFd, source: Source, interest: Interest) -> std::io::Result<()> {
        self.0.register(&mut SourceFd(&fd.as_fd().as_raw_fd()), source.token(), interest)
    }

    fn change(&self, fd: impl AsFd, source: Source, interest: Interest) {
        let _ = self.0.reregister(&mut SourceFd(&fd.as_fd().as_raw_fd()), source.token(), interest);
    }

    fn forget(&self, fd: impl AsFd) {
        let _ = self.0.deregister(&mut SourceFd(&fd.as_fd().as_raw_fd()));
    }
}

/// What every terminal shares.
struct Shared {
    now: Instant,
    watchlist: Watchlist,
    uplink: Uplink,
    keeper: Link,
    tally: Tally,
    /// Where each outgoing frame is put together.
    scratch: Vec<u8>,
}

impl Shared {
    fn ask_keeper(&mut self, request: &ToKeeper) {
        self.keeper.send(request, Vec::new());
    }
}

struct Mux {
    shared: Shared,
    control: control::Control,
    log: log::Log,
    terminals: Slab<Terminal>,
    by_key: BTreeMap<TerminalKey, usize>,
    /// Viewers whose program the keeper is starting.
    spawning: HashMap<u64, attach::Arrival>,
    roll_calls: Vec<attach::RollCall>,
    /// Terminals with much output, waiting for a turn.
    busy: VecDeque<usize>,
    sandboxes: Slab<inside::Sandbox>,
    sandbox_by_key: HashMap<SandboxKey, usize>,
    tunnels: Slab<inside::Tunnel>,
}

pub(crate) fn run(orders: &str) -> Result<()> {
    let mut orders = orders.split(' ').map(str::parse::<u32>);
    let link = fd::inherit(orders.next().context("the mux has no orders")??.cast_signed())?;
    berth_proto::log::start();
    let tally = Tally::new();
    privileges::drop_all(orders.next().transpose()?.zip(orders.next().transpose()?))?;
    let poll = Poll::new()?;
    let watchlist = Watchlist(poll.registry().try_clone()?);
    watchlist.add(&link, Source::Keeper, Interest::READABLE)?;
    let now = Instant::now();
    let shared =
        Shared { now, watchlist, uplink: Uplink::default(), keeper: Link::new(link), tally, scratch: Vec::new() };
    let mux = Mux {
        shared,
        control: control::Control::new(now),
        log: log::Log::default(),
        terminals: Slab::new(),
        by_key: BTreeMap::new(),
        spawning: HashMap::new(),
        roll_calls: Vec::new(),
        busy: VecDeque::new(),
        sandboxes: Slab::new(),
        sandbox_by_key: HashMap::new(),
        tunnels: Slab::new(),
    };
    mux.serve(poll)
}

impl Mux {
    fn serve(mut self, mut poll: Poll) -> Result<()> {
        let mut filter = seccomp::Filter::install()?;
        let mut events = Events::with_capacity(256);
        loop {
            if let Some(interest) = self.shared.keeper.new_interest() {
                self.shared.watchlist.change(&self.shared.keeper, Source::Keeper, interest);
            }
            match poll.poll(&mut events, self.timeout()) {
                Err(error) if error.kind() != std::io::ErrorKind::Interrupted => return Err(error.into()),
                _ => self.shared.now = Instant::now(),
            }
            for event in &events {
                match Source::of(event.token()) {
                    Source::Uplink => self.shared.uplink.wake(),
                    Source::Keeper if self.hear_keeper()?.is_break() => return Ok(()),
                    Source::Keeper => {}
                    source @ (Source::Stdout(index) | Source::Stderr(index) | Source::Stdin(index)) => {
                        self.with_terminal(index, |terminal, shared| terminal.wake(source, event, shared));
                    }
                    Source::Listener(index) => self.accept_inside(index),
                    Source::Tun(index) => self.send_packets(index),
                    Source::Tunnel(index) => self.serve_tunnel(index),
                }
            }
            self.shared.uplink.receive(self.shared.now);
            self.hear_controller();
            filter.report(self.shared.now);
            self.end_roll_calls();
            self.shared.uplink.transmit(self.shared.now, &self.shared.watchlist);
            // One turn for a busy terminal between two looks at the events: a keystroke waits for one turn at most.
            if let Some(index) = self.busy.pop_front() {
                self.with_terminal(index, Terminal::take_queued_turn);
                self.shared.uplink.transmit(Instant::now(), &self.shared.watchlist);
            }
        }
    }

    fn timeout(&mut self) -> Option<Duration> {
        if !self.busy.is_empty() || self.shared.uplink.has_work() {
            return Some(Duration::ZERO);
        }
        let next = self
            .shared
            .uplink
            .next_timer()
            .into_iter()
            .chain(self.control.next_timer())
            .chain(self.roll_calls.iter().map(|call| call.by))
            .min();
        next.map(|at| at.saturating_duration_since(Instant::now()))
    }

    /// Acts on a terminal, and then moves its output, queues it for a turn or closes it, as it then needs.
    fn with_terminal(&mut self, index: usize, act: impl FnOnce(&mut Terminal, &mut Shared)) {
        let Some(terminal) = self.terminals.get_mut(index) else { return };
        act(terminal, &mut self.shared);
        if !terminal.is_over() && terminal.advance(&mut self.shared) {
            self.busy.push_back(index);
        }
        let (sandbox, has_stirred) = (terminal.key.sandbox, terminal.has_stirred(self.shared.now));
        if terminal.is_over() {
            let mut terminal = self.terminals.remove(index);
            self.by_key.remove(&terminal.key);
            terminal.read_last_output(&mut self.shared);
            self.log.add(terminal.log_chunk(true));
            terminal.close(&mut self.shared);
            self.send_log();
        }
        if has_stirred {
            self.tell_controller(from_agent::Kind::Active(sandbox).into());
        }
    }

    fn serve_stream(&mut self, id: StreamId) {
        match self.shared.uplink.route(id) {
            Some(Route::Control) => self.serve_control(),
            Some(Route::Log) => self.send_log(),
            Some(Route::Arriving(_)) => self.serve_arrival(id),
            Some(&Route::Terminal(index)) => {
                self.with_terminal(index, |terminal, shared| terminal.serve_stream(id, shared))
            }
            Some(&Route::Tunnel(index)) => self.serve_tunnel(index),
            Some(Route::Closing(_)) => stream::continue_closing(id, &mut self.shared.uplink),
            None => {}
        }
    }
}
