//! quinn on tokio, with fewer system calls than its own glue makes. That watches the socket for room, and so is woken
//! after every packet that it sends, and it reads once more after every packet that it gets, before acting on it.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use quinn::udp::{RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncTimer, AsyncUdpSocket, Endpoint, EndpointConfig, ServerConfig, UdpPoller};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::{Sleep, sleep_until};

pub fn endpoint(config: EndpointConfig, server: Option<ServerConfig>, socket: UdpSocket) -> io::Result<Endpoint> {
    let largest_packet = usize::try_from(config.get_max_udp_payload_size()).unwrap_or(super::TRAIN);
    Endpoint::new(config, server, socket, Arc::new(Runtime { largest_packet }))
}

/// Bulk output passes through a window's worth of buffers, whose pages glibc would give back to the kernel and fault in
/// again all the time. It keeps twice the largest block that it has seen freed, and mallopt would need `unsafe`.
pub fn keep_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(super::MAX_WINDOW as usize)));
}

#[derive(Debug)]
struct Runtime {
    largest_packet: usize,
}

impl quinn::Runtime for Runtime {
    fn new_timer(&self, at: Instant) -> Pin<Box<dyn AsyncTimer>> {
        Box::pin(Timer(Box::pin(sleep_until(at.into()))))
    }

    fn spawn(&self, future: Pin<Box<dyn Future<Output = ()> + Send>>) {
        tokio::spawn(future);
    }

    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        Ok(Arc::new(Socket {
            udp: UdpSocketState::new((&socket).into())?,
            io: watch(socket, Interest::READABLE)?,
            train_length: super::TRAIN.div_ceil(self.largest_packet),
            is_full: false.into(),
        }))
    }
}

/// It is never put off, and so may ring early, which quinn allows for. Each packet moves a connection's deadline back
/// or forth, and tokio pays for bringing one forward with a system call.
#[derive(Debug)]
struct Timer(Pin<Box<Sleep>>);

impl AsyncTimer for Timer {
    fn reset(mut self: Pin<&mut Self>, at: Instant) {
        if self.0.is_elapsed() || at < self.0.deadline().into_std() {
            Sleep::reset(self.0.as_mut(), at.into());
        }
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        Future::poll(self.0.as_mut(), context)
    }
}

#[allow(deprecated, reason = "its successor is unsafe only for types that, unlike this, can change their descriptor")]
fn watch(socket: UdpSocket, interest: Interest) -> io::Result<AsyncFd<UdpSocket>> {
    AsyncFd::with_interest(socket, interest)
}

#[derive(Debug)]
struct Socket {
    io: AsyncFd<UdpSocket>,
    udp: UdpSocketState,
    /// quinn makes each of its buffers this many of the largest packets long.
    train_length: usize,
    is_full: AtomicBool,
}

impl Socket {
    async fn room(self: Arc<Self>) {
        match self.io.get_ref().try_clone().and_then(|socket| watch(socket, Interest::WRITABLE)) {
            Ok(socket) => drop(socket.writable().await),
            // Out of descriptors. An error would end the connection.
            Err(_) => tokio::time::sleep(std::time::Duration::from_millis(1)).await,
        }
        self.is_full.store(false, Relaxed);
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Poller { socket: self, room: None })
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        self.udp.send(self.io.get_ref().into(), transmit).inspect_err(|_| self.is_full.store(true, Relaxed))
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut readiness = ready!(self.io.poll_read_ready(context))?;
            match self.udp.recv(self.io.get_ref().into(), buffers, metas) {
                Ok(count) => {
                    // A short batch has emptied the socket, and the next packet is a new event.
                    if count < buffers.len() {
                        readiness.clear_ready();
                    }
                    return Poll::Ready(Ok(count));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => readiness.clear_ready(),
                Err(_) => {}
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.io.get_ref().local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.udp.max_gso_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.udp.gro_segments().min(self.train_length)
    }

    fn may_fragment(&self) -> bool {
        self.udp.may_fragment()
    }
}

struct Poller {
    socket: Arc<Socket>,
    room: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
}

impl std::fmt::Debug for Poller {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.socket.fmt(formatter)
    }
}

impl UdpPoller for Poller {
    fn poll_writable(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let Self { socket, room } = self.get_mut();
        if room.is_some() || socket.is_full.load(Relaxed) {
            ready!(room.get_or_insert_with(|| Box::pin(socket.clone().room())).as_mut().poll(context));
            *room = None;
        }
        Poll::Ready(Ok(()))
    }
}
