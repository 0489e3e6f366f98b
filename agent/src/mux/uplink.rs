//! The one QUIC connection to the controller: quinn-proto's state machine joined to a UDP socket.

use std::collections::HashMap;
use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_proto::quic::{self, TRAIN};
use berth_proto::tls;
use bytes::{Bytes, BytesMut};
use mio::Interest;
use quinn_proto::{ClientConfig, Connection, ConnectionHandle, DatagramEvent, Dir, Endpoint, Event};
use quinn_proto::{ReadError, StreamId, Transmit, WriteError};
use quinn_udp::{RecvMeta, UdpSocketState};

use super::stream::Stream;
use super::{Source, Watchlist};

/// Trains received before the loop looks at other events.
const BATCH: usize = 4;

/// Who serves a stream.
pub(super) enum Route {
    Control,
    Log,
    /// Its `Attach` has not come whole.
    Arriving(Stream),
    Terminal(usize),
    Tunnel(usize),
    /// It has last words to send.
    Closing(Stream),
}

/// The peer has ended a stream, or the connection has gone.
pub(super) struct Gone;

struct Wire {
    socket: UdpSocket,
    udp: UdpSocketState,
    endpoint: Endpoint,
    handle: ConnectionHandle,
    connection: Connection,
    allowance: quic::Allowance,
    is_readable: bool,
    /// What the socket had no room for. Its bytes are still in `outgoing`.
    unsent: Option<Transmit>,
    /// What the socket said, such as that nobody listens.
    failure: Option<io::Error>,
}

#[derive(Default)]
pub(super) struct Uplink {
    wire: Option<Wire>,
    routes: HashMap<StreamId, Route>,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    /// quinn-proto wants to own each datagram. They are cut from this, which is reused once it has dropped them all.
    pool: BytesMut,
}

impl Uplink {
    pub(super) fn dial(
        &mut self,
        peer: SocketAddr,
        config: ClientConfig,
        now: Instant,
        watchlist: &Watchlist,
    ) -> anyhow::Result<()> {
        let socket = quic::socket_towards(peer)?;
        // Connected, so that the kernel tells at once of a controller that has died.
        socket.connect(peer)?;
        let udp = UdpSocketState::new((&socket).into())?;
        watchlist.add(&socket, Source::Uplink, Interest::READABLE)?;
        let mut endpoint = Endpoint::new(Arc::new(quic::endpoint_config(Some(peer))), None, !udp.may_fragment(), None);
        let (handle, connection) = endpoint.connect(now, config, peer, tls::SERVER_NAME)?;
        if self.incoming.is_empty() {
            self.incoming = vec![0; BATCH * TRAIN];
        }
        self.wire = Some(Wire {
            socket,
            udp,
            endpoint,
            handle,
            connection,
            allowance: quic::Allowance::up_to(quic::AGENT_STREAMS),
            is_readable: false,
            unsent: None,
            failure: None,
        });
        Ok(())
    }

    /// Sends what it can, tells the controller, and forgets every stream.
    pub(super) fn hang_up(&mut self, now: Instant, watchlist: &Watchlist) {
        self.transmit(now, watchlist);
        if let Some(wire) = &mut self.wire {
            wire.connection.close(now, 0u32.into(), Bytes::new());
        }
        self.transmit(now, watchlist);
        self.wire = None;
        self.routes.clear();
    }

    pub(super) fn connection(&mut self) -> Option<&mut Connection> {
        self.wire.as_mut().map(|wire| &mut wire.connection)
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.wire.as_ref().map_or(Duration::ZERO, |wire| wire.connection.min_rtt())
    }

    pub(super) fn wake(&mut self) {
        self.wire.iter_mut().for_each(|wire| wire.is_readable = true);
    }

    pub(super) fn has_work(&self) -> bool {
        self.wire.as_ref().is_some_and(|wire| wire.is_readable || wire.failure.is_some())
    }

    pub(super) fn next_timer(&mut self) -> Option<Instant> {
        self.connection()?.poll_timeout()
    }

    pub(super) fn receive(&mut self, now: Instant) {
        let Some(wire) = &mut self.wire else { return };
        if wire.is_readable {
            let mut metas = [RecvMeta::default(); BATCH];
            let mut trains = self.incoming.chunks_mut(TRAIN);
            let mut buffers = [(); BATCH].map(|()| IoSliceMut::new(trains.next().unwrap_or_default()));
            let count = wire.udp.recv((&wire.socket).into(), &mut buffers, &mut metas).unwrap_or_else(|error| {
                wire.note(error);
                0
            });
            wire.is_readable = count == BATCH;
            // Room for all at once: the pool cannot be reused while quinn-proto holds the batch's first train.
            self.pool.reserve(metas[..count].iter().map(|meta| meta.len).sum());
            for (meta, train) in metas.iter().zip(&buffers).take(count) {
                self.pool.extend_from_slice(&train[..meta.len]);
                while !self.pool.is_empty() {
                    wire.handle(now, meta, self.pool.split_to(meta.stride.clamp(1, self.pool.len())));
                }
            }
        }
        if wire.connection.poll_timeout().is_some_and(|at| at <= now) {
            wire.connection.handle_timeout(now);
        }
        while let Some(event) = wire.connection.poll_endpoint_events() {
            if let Some(event) = wire.endpoint.handle_event(wire.handle, event) {
                wire.connection.handle_event(event);
            }
        }
    }

    pub(super) fn next_event(&mut self) -> Option<io::Result<Event>> {
        let wire = self.wire.as_mut()?;
        wire.connection.poll().map(Ok).or_else(|| wire.failure.take().map(Err))
    }

    pub(super) fn transmit(&mut self, now: Instant, watchlist: &Watchlist) {
        let Some(wire) = &mut self.wire else { return };
        let was_blocked = wire.unsent.is_some();
        loop {
            let most =
                wire.udp.max_gso_segments().min((TRAIN - 100) / usize::from(wire.connection.current_mtu())).max(1);
            let Some(transmit) = wire.unsent.take().or_else(|| {
                self.outgoing.clear();
                wire.connection.poll_transmit(now, most, &mut self.outgoing)
            }) else {
                break;
            };
            let train = quinn_udp::Transmit {
                destination: transmit.destination,
                ecn: transmit.ecn.and_then(|ecn| quinn_udp::EcnCodepoint::from_bits(ecn as u8)),
                contents: &self.outgoing[..transmit.size],
                segment_size: transmit.segment_size,
                src_ip: None,
            };
            match wire.udp.try_send((&wire.socket).into(), &train) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    wire.unsent = Some(transmit);
                    break;
                }
                Err(error) => wire.note(error),
                Ok(()) => {}
            }
        }
        if wire.unsent.is_some() != was_blocked {
            let interest = if was_blocked { Interest::READABLE } else { Interest::READABLE | Interest::WRITABLE };
            watchlist.change(&wire.socket, Source::Uplink, interest);
        }
    }

    pub(super) fn open(&mut self, route: Route) -> Option<Stream> {
        let id = self.connection()?.streams().open(Dir::Bi)?;
        self.routes.insert(id, route);
        Some(Stream::new(id))
    }

    pub(super) fn accept(&mut self) -> Option<StreamId> {
        let id = self.connection()?.streams().accept(Dir::Bi)?;
        self.set_route(id, Route::Arriving(Stream::new(id)));
        Some(id)
    }

    pub(super) fn route(&self, id: StreamId) -> Option<&Route> {
        self.routes.get(&id)
    }

    pub(super) fn set_route(&mut self, id: StreamId, route: Route) {
        self.routes.insert(id, route);
        // Here and not in `accept`: a stream has no route while its program is being started.
        if let Some(wire) = &mut self.wire
            && let Some(more) = wire.allowance.raise(self.routes.len())
        {
            wire.connection.set_max_concurrent_streams(Dir::Bi, more);
        }
    }

    pub(super) fn take_route(&mut self, id: StreamId) -> Option<Route> {
        self.routes.remove(&id)
    }

    /// Returns how many bytes the stream took.
    pub(super) fn write(&mut self, id: StreamId, bytes: &[u8]) -> Result<usize, Gone> {
        match self.connection().ok_or(Gone)?.send_stream(id).write(bytes) {
            Err(WriteError::Blocked) => Ok(0),
            written => written.map_err(|_| Gone),
        }
    }

    pub(super) fn read(&mut self, id: StreamId) -> Result<Option<Bytes>, Gone> {
        let mut stream = self.connection().ok_or(Gone)?.recv_stream(id);
        match stream.read(true).map_err(|_| Gone)?.next(usize::MAX) {
            Ok(Some(chunk)) => Ok(Some(chunk.bytes)),
            Err(ReadError::Blocked) => Ok(None),
            Ok(None) | Err(ReadError::Reset(_)) => Err(Gone),
        }
    }

    /// Ends both directions; what was written still arrives.
    pub(super) fn finish(&mut self, id: StreamId) {
        self.routes.remove(&id);
        if let Some(connection) = self.connection() {
            let _ = connection.recv_stream(id).stop(0u32.into());
            if connection.send_stream(id).finish().is_err() {
                let _ = connection.send_stream(id).reset(0u32.into());
            }
        }
    }
}

impl Wire {
    fn handle(&mut self, now: Instant, meta: &RecvMeta, datagram: BytesMut) {
        let ecn = meta.ecn.and_then(|ecn| quinn_proto::EcnCodepoint::from_bits(ecn as u8));
        // A client owes nobody the stateless answers that would go to the last argument.
        if let Some(DatagramEvent::ConnectionEvent(_, event)) =
            self.endpoint.handle(now, meta.addr, meta.dst_ip, ecn, datagram, &mut Vec::new())
        {
            self.connection.handle_event(event);
        }
    }

    /// Any other error, such as a probe that was too large or offload that is not there, is one more lost packet.
    fn note(&mut self, error: io::Error) {
        if error.kind() == io::ErrorKind::ConnectionRefused {
            self.failure = Some(error);
        }
    }
}
