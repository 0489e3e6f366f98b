//! The HTTP API and the page. This file accepts connections: TLS from anywhere, and plain HTTP only from loopback or a
//! declared proxy, on the same port.

mod extract;
mod forward;
mod lifecycle;
mod outbox;
mod page;
mod plain;
mod problem;
mod routes;
mod terminal;
mod tls;
mod turns;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use self::problem::Problem;
use crate::service::Service;

/// For a connection's first byte, its handshake, and each request's head.
const PATIENCE: Duration = Duration::from_secs(30);
const LARGEST_HEAD: usize = 64 << 10;
/// Descriptors that connections may not take, so that the store and the logs always have some.
const RESERVE: u64 = 128;
/// What may wait in the kernel for a slow link. Its default is megabytes, all to be shown before a Ctrl-C takes effect.
const MOST_UNSENT: u32 = 64 << 10;
const TLS_HANDSHAKE: u8 = 0x16;

/// Who a request comes from, as its connection tells.
#[derive(Clone, Copy)]
struct Peer(IpAddr);

pub(crate) struct Front {
    service: Arc<Service>,
    router: Router,
    tls: TlsAcceptor,
}

impl Front {
    pub(crate) fn new(service: Arc<Service>, address: SocketAddr, state_dir: &std::path::Path) -> anyhow::Result<Self> {
        Ok(Self {
            router: routes::router(service.clone())?.layer(axum::Extension(turns::Turns::default())),
            tls: tls::acceptor(&service, address, state_dir)?,
            service,
        })
    }

    /// Serves a connection that a follower has taken from `peer`.
    pub(crate) async fn speak_for(&self, peer: IpAddr, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        speak(stream, self.router.clone(), peer).await;
    }

    pub(crate) async fn accept(self: Arc<Self>, listener: TcpListener) {
        let (front, limit) = (self, rustix::process::getrlimit(rustix::process::Resource::Nofile).current);
        let has_room = |socket: &TcpStream| {
            u64::from(std::os::fd::AsRawFd::as_raw_fd(socket).unsigned_abs()) + RESERVE < limit.unwrap_or(u64::MAX)
        };
        loop {
            match listener.accept().await {
                Ok((socket, peer)) if has_room(&socket) => {
                    drop(tokio::spawn(front.clone().serve(socket, peer.ip().to_canonical())))
                }
                Ok(_) => {}
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    async fn serve(self: Arc<Self>, socket: TcpStream, peer: IpAddr) -> Option<()> {
        use rustix::net::sockopt;
        socket.set_nodelay(true).ok()?;
        socket2::SockRef::from(&socket).set_tcp_notsent_lowat(MOST_UNSENT).ok()?;
        sockopt::set_socket_keepalive(&socket, true)
            .and_then(|()| sockopt::set_tcp_keepidle(&socket, PATIENCE))
            .ok()?;
        let mut first = [0];
        timeout(PATIENCE, socket.peek(&mut first)).await.ok()?.ok()?;
        if first == [TLS_HANDSHAKE] {
            speak(timeout(PATIENCE, self.tls.accept(socket)).await.ok()?.ok()?, self.router.clone(), peer).await;
        } else if peer.is_loopback() || self.service.config.http.proxies.contains(&peer) {
            speak(socket, self.router.clone(), peer).await;
        } else {
            let refusal = async || Problem::new(403, "plain HTTP is only for loopback and http.proxies: use https://");
            speak(socket, Router::new().fallback(refusal), peer).await;
        }
        Some(())
    }
}

async fn speak(socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, router: Router, peer: IpAddr) {
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_header_size(LARGEST_HEAD);
    let router = TowerToHyperService::new(router);
    let service = hyper::service::service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(Peer(peer));
        hyper::service::Service::call(&router, request)
    });
    let _ = http.serve_connection(TokioIo::new(socket), service).with_upgrades().await;
}
