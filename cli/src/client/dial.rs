//! Chooses a controller, and between QUIC and a WebSocket, by a race in which the transport that worked last has a
//! head start.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::anyhow;
use berth_proto::token::Token;
use berth_proto::wire::{Code, Error};
use berth_proto::{tls, words};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::{Stream, quic, websocket};
use crate::credentials::{Credentials, variable};

const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// Long enough for QUIC to repeat a first packet that was lost.
const HEAD_START: Duration = Duration::from_millis(400);
/// Of each controller over the next.
const LEAD: Duration = Duration::from_millis(250);
const MOST_ADDRESSES: usize = 8;

words!(Transport { Auto = "auto", Quic = "quic", WebSocket = "websocket" });

pub(super) enum Dialled {
    Quic(quinn::Connection),
    WebSocket(Stream),
}

pub(super) struct Dialler {
    /// The favourite comes first.
    transports: Vec<Transport>,
    /// The controller that was reached last, among several. It starts at random, so that clients spread over them.
    last: usize,
}

impl Dialler {
    pub(super) fn new() -> anyhow::Result<Self> {
        let wanted = variable("BERTH_TRANSPORT").map(|name| name.parse()).transpose();
        let transports = match wanted.map_err(|why| anyhow!("BERTH_TRANSPORT: {why}"))?.unwrap_or_default() {
            Transport::Auto => vec![Transport::Quic, Transport::WebSocket],
            only => vec![only],
        };
        Ok(Self { transports, last: usize::from(u16::from_le_bytes(berth_proto::ids::random())) })
    }

    pub(super) fn last_place<'a>(&self, list: &'a str) -> &'a str {
        let places = berth_proto::quic::places(list);
        places[self.last % places.len()]
    }

    /// The controller that was reached last is tried last: its loss is the usual reason for another dial.
    pub(super) async fn dial(&mut self, credentials: &Credentials) -> Result<Dialled, Error> {
        let (transport, dialled);
        (self.last, transport, dialled) = self.race(credentials).await?;
        self.transports.sort_by_key(|&other| other != transport);
        Ok(dialled)
    }

    async fn race(&self, credentials: &Credentials) -> Result<(usize, Transport, Dialled), Error> {
        let places = berth_proto::quic::places(&credentials.url);
        let (mut order, mut tries) =
            ((0..places.len()).map(|step| (self.last + 1 + step) % places.len()), FuturesUnordered::new());
        loop {
            if let Some(index) = order.next() {
                let dialling = self.dial_one(places[index], credentials);
                tries.push(async move { dialling.await.map(|(transport, dialled)| (index, transport, dialled)) });
            }
            let patience = if order.len() > 0 { LEAD } else { Duration::MAX };
            match timeout(patience, tries.next()).await {
                Ok(Some(result)) if result.is_ok() || tries.is_empty() && order.len() == 0 => return result,
                _ => {}
            }
        }
    }

    async fn dial_one(
        &self,
        url: &str,
        Credentials { token, socket, .. }: &Credentials,
    ) -> Result<(Transport, Dialled), Error> {
        let away = |why: &dyn std::fmt::Display| {
            let hint = match socket {
                Some(_) => "start it, with `berth up` if it is your own",
                None => "check the address, and that UDP or TCP gets through",
            };
            Code::Unavailable.because(format!("cannot reach the controller at {url}: {why}; {hint}"))
        };
        let pin = Token::parse(token).map_err(|why| Code::Unauthenticated.because(why))?.pin;
        let (addresses, has_failed) = (resolve(url).await.map_err(|why| away(&why))?, &Notify::new());
        let favourite = self.transports[0];
        // Every address at once: a name often has one that leads nowhere.
        let ways =
            self.transports.iter().flat_map(|&way| addresses.iter().take(MOST_ADDRESSES).map(move |&to| (way, to)));
        let mut tries = FuturesUnordered::new();
        for (transport, address) in ways {
            tries.push(timeout(DIAL_TIMEOUT, async move {
                if transport != favourite {
                    let _ = timeout(HEAD_START, has_failed.notified()).await;
                }
                let dialled = match transport {
                    Transport::WebSocket => websocket::dial(address, pin).await.map(Dialled::WebSocket),
                    _ => quic::dial(address, pin).await.map(Dialled::Quic),
                };
                (transport, dialled)
            }));
        }
        let mut failure = None;
        while let Some(result) = tries.next().await {
            match result {
                Ok((transport, Ok(dialled))) => return Ok((transport, dialled)),
                Ok((_, Err(error))) => {
                    if let Some(why) = tls::distrust(&error) {
                        let why = format!("the controller at {url} is not trusted: {why}; run `berth login`");
                        return Err(Code::Unauthenticated.because(why));
                    }
                    failure.get_or_insert_with(|| away(&error));
                    has_failed.notify_waiters();
                }
                Err(_) => {}
            }
        }
        Err(failure.unwrap_or_else(|| away(&"it does not answer")))
    }
}

/// A name is looked up on another thread, so that the escape key works while DNS hangs.
async fn resolve(url: &str) -> Result<Vec<SocketAddr>, String> {
    if let Ok(address) = berth_proto::quic::place(url).0.parse() {
        return Ok(vec![address]);
    }
    let url = url.to_owned();
    tokio::task::spawn_blocking(move || berth_proto::quic::resolve(&url)).await.map_err(|why| why.to_string())?
}
