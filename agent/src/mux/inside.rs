//! What the mux does for a sandbox as a whole: it carries the `berth` commands run inside it and the packets of its
//! private network to the controller, and warns when it is idle.

use std::cell::Cell;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Instant;

use berth_proto::overlay;
use berth_proto::units::{Span, Time};
use berth_proto::wire::{AgentStream, SandboxKey, agent_stream};
use bytes::{Buf, Bytes, BytesMut};
use mio::Interest;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, SocketFlags};
use rustix::process::Resource;

use super::stream::Stream;
use super::uplink::{Gone, Route};
use super::{Mux, Shared, Source};
use crate::link::PORTERS;

/// Packets or chunks moved for one sandbox before the loop looks at other events.
const TURN: usize = 32;

pub(super) struct Sandbox {
    key: SandboxKey,
    owner: u32,
    deadline_ms: u64,
    listener: OwnedFd,
    tun: Option<OwnedFd>,
    last_input: Rc<Cell<Instant>>,
    /// The input after which it was last warned, and how often since.
    warned: (Instant, u64),
    tunnels: usize,
}

/// A connection to a sandbox's socket, and the stream that it continues on. Its bytes are not looked at.
pub(super) struct Tunnel {
    sandbox: SandboxKey,
    socket: OwnedFd,
    stream: Stream,
    undelivered: Bytes,
}

impl Mux {
    pub(super) fn add_sandbox(
        &mut self,
        key: SandboxKey,
        owner: u32,
        deadline_ms: u64,
        private_network: bool,
    ) -> io::Result<()> {
        let Shared { keeper, watchlist, now, .. } = &mut self.shared;
        let (listener, tun) = (keeper.take_fd()?, private_network.then(|| keeper.take_fd()).transpose()?);
        let index = self.sandboxes.vacant_key();
        watchlist.add(&listener, Source::Listener(index), Interest::READABLE)?;
        tun.iter().try_for_each(|tun| watchlist.add(tun, Source::Tun(index), Interest::READABLE))?;
        let last_input = Rc::new(Cell::new(*now));
        self.sandboxes.insert(Sandbox {
            key,
            owner,
            deadline_ms,
            listener,
            tun,
            last_input,
            warned: (*now, 0),
            tunnels: 0,
        });
        self.sandbox_by_key.insert(key, index);
        Ok(())
    }

    pub(super) fn remove_sandbox(&mut self, key: SandboxKey) {
        if let Some(sandbox) = self.sandbox_by_key.remove(&key).map(|index| self.sandboxes.remove(index)) {
            [&sandbox.listener].into_iter().chain(&sandbox.tun).for_each(|fd| self.shared.watchlist.forget(fd));
        }
    }

    fn sandbox(&mut self, key: SandboxKey) -> Option<&mut Sandbox> {
        self.sandboxes.get_mut(*self.sandbox_by_key.get(&key)?)
    }

    pub(super) fn set_deadline(&mut self, key: SandboxKey, deadline_ms: u64) {
        self.sandbox(key).into_iter().for_each(|sandbox| sandbox.deadline_ms = deadline_ms);
    }

    pub(super) fn last_input_of(&mut self, key: SandboxKey) -> Rc<Cell<Instant>> {
        let now = self.shared.now;
        self.sandbox(key).map_or_else(|| Rc::new(Cell::new(now)), |sandbox| sandbox.last_input.clone())
    }

    pub(super) fn warn_the_idle(&mut self) {
        let (period, now) = (self.control.welcome.idle_warning_ms, self.shared.now);
        let mut warnings = Vec::new();
        for (_, sandbox) in &mut self.sandboxes {
            let last_input = sandbox.last_input.get();
            let due = (last_input, Span::from(now - last_input).0.checked_div(period).unwrap_or(0));
            if due.1 > 0 && due != sandbox.warned {
                sandbox.warned = due;
                let left = if sandbox.deadline_ms == 0 {
                    "unbounded".into()
                } else {
                    Time(sandbox.deadline_ms).since(Time::now()).rounded()
                };
                let idle = Span(due.1 * period).in_words();
                warnings.push((sandbox.key, format!("Warning: session idle for {idle}. Walltime remaining: {left}.")));
            }
        }
        warnings.into_iter().for_each(|(key, text)| self.notify(key, &text));
    }

    /// A connection that cannot be served is closed, and the command tries again or says so.
    pub(super) fn accept_inside(&mut self, index: usize) {
        let Some(sandbox) = self.sandboxes.get_mut(index) else { return };
        // Terminals take at most three fifths of the limit, which the keeper shares.
        let room = rustix::process::getrlimit(Resource::Nofile)
            .current
            .map_or(usize::MAX, |limit| usize::try_from(limit / 4).unwrap_or(usize::MAX));
        for _ in 0..TURN {
            let Ok(socket) = rustix::net::accept_with(&sandbox.listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)
            else {
                return;
            };
            let is_owner =
                rustix::net::sockopt::socket_peercred(&socket).is_ok_and(|peer| peer.uid.as_raw() == sandbox.owner);
            let place = self.tunnels.vacant_key();
            if is_owner
                && self.control.is_registered()
                && self.tunnels.len() < room
                && sandbox.tunnels < room / 2
                && self
                    .shared
                    .watchlist
                    .add(&socket, Source::Tunnel(place), Interest::READABLE | Interest::WRITABLE)
                    .is_ok()
                && let Some(mut stream) = self.shared.uplink.open(Route::Tunnel(place))
            {
                if sandbox.key != PORTERS {
                    stream.send(&mut self.shared.uplink, &AgentStream::from(agent_stream::Kind::Inside(sandbox.key)));
                }
                self.tunnels.insert(Tunnel { sandbox: sandbox.key, socket, stream, undelivered: Bytes::new() });
                sandbox.tunnels += 1;
            }
        }
        // Changing an interest makes epoll report again what is still ready.
        self.shared.watchlist.change(&sandbox.listener, Source::Listener(index), Interest::READABLE);
    }

    pub(super) fn serve_tunnel(&mut self, index: usize) {
        if self.tunnels.get_mut(index).is_some_and(|tunnel| tunnel.pump(index, &mut self.shared).is_err()) {
            let tunnel = self.tunnels.remove(index);
            self.sandbox(tunnel.sandbox).into_iter().for_each(|sandbox| sandbox.tunnels -= 1);
            tunnel.stream.close(&mut self.shared.uplink);
        }
    }

    pub(super) fn drop_tunnels(&mut self) {
        self.tunnels.clear();
        self.sandboxes.iter_mut().for_each(|(_, sandbox)| sandbox.tunnels = 0);
    }

    pub(super) fn send_packets(&mut self, index: usize) {
        let Some(Sandbox { key, tun: Some(tun), .. }) = self.sandboxes.get(index) else { return };
        let mut packet = [0; overlay::MTU as usize];
        let mut pool = BytesMut::new();
        for _ in 0..TURN {
            let Ok(length) = self.shared.tally.read(tun, &mut packet) else { return };
            if pool.capacity() < overlay::HEADER + length {
                pool.reserve(8 * (overlay::HEADER + length));
            }
            pool.extend_from_slice(&overlay::header(*key));
            pool.extend_from_slice(&packet[..length]);
            let datagram = pool.split().freeze();
            let _ = self.shared.uplink.connection().map(|connection| connection.datagrams().send(datagram, true));
        }
        self.shared.watchlist.change(tun, Source::Tun(index), Interest::READABLE);
    }

    pub(super) fn deliver_packets(&mut self) {
        while let Some(datagram) = self.shared.uplink.connection().and_then(|connection| connection.datagrams().recv())
        {
            let Some(packet) = overlay::parse(&datagram) else { continue };
            if let Some(tun) =
                self.sandbox_by_key.get(&packet.sandbox).and_then(|&index| self.sandboxes[index].tun.as_ref())
            {
                let _ = self.shared.tally.write(tun, packet.ip);
            }
        }
    }
}

impl Tunnel {
    fn pump(&mut self, index: usize, shared: &mut Shared) -> Result<(), Gone> {
        self.deliver(shared)?;
        let mut chunk = [0; 16 << 10];
        for _ in 0..TURN {
            if !self.stream.flush(&mut shared.uplink) {
                return Ok(());
            }
            match rustix::net::recv(&self.socket, &mut chunk, RecvFlags::DONTWAIT) {
                Err(Errno::AGAIN) => return Ok(()),
                Ok((0, _)) | Err(_) => return Err(Gone),
                Ok((length, _)) => self.stream.send_bytes(&mut shared.uplink, &chunk[..length]),
            }
        }
        shared.watchlist.change(&self.socket, Source::Tunnel(index), Interest::READABLE | Interest::WRITABLE);
        Ok(())
    }

    fn deliver(&mut self, shared: &mut Shared) -> Result<(), Gone> {
        loop {
            if self.undelivered.is_empty() {
                self.undelivered = Bytes::new();
                let Some(chunk) = shared.uplink.read(self.stream.id)? else { return Ok(()) };
                self.undelivered = chunk;
            }
            match rustix::net::send(&self.socket, &self.undelivered, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
                Ok(sent) => self.undelivered.advance(sent),
                Err(Errno::AGAIN) => return Ok(()),
                // The command has gone, but its last frames may still wait to be read.
                Err(_) => self.undelivered.clear(),
            }
        }
    }
}
