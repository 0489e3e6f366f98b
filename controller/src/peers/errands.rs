//! Serves another controller's connection.

use std::sync::Arc;

use berth_proto::ids::SessionId;
use berth_proto::wire::{self, Error, Hello, Open};
use berth_proto::{frame, quic};
use quinn::Connection;
use tokio::io::AsyncReadExt;

use super::streams::{Errand, Stream, Verdict, encode_answer, receive};
use super::{PATIENCE, certificate_of, is_controller, no_leader};
use crate::agents;
use crate::clients::{self, OpenStreams, Origin};
use crate::http::Front;
use crate::relay::Outlet;
use crate::service::{Caller, Route, Service};

/// Calls and terminals of one follower at once.
const MOST_STREAMS: u32 = 16 * quic::AGENT_STREAMS;

pub(crate) async fn serve(service: Arc<Service>, front: Arc<Front>, connection: Connection) -> Option<()> {
    let _company = service.peers.company.clone();
    let mut first = Stream::from(connection.accept_bi().await.ok()?);
    let errand = receive(&mut first.reader).await.ok();
    if let Some(Errand::Agent(certificate)) = errand {
        drop(first);
        if leads_soon(&service).await {
            Box::pin(agents::serve(service, connection, certificate.into())).await;
        }
        return Some(());
    }
    let mut streams = OpenStreams::up_to(MOST_STREAMS);
    if let Some(errand) = errand {
        streams.spawn(&connection, run(service.clone(), front.clone(), errand, first));
    }
    loop {
        let (service, front) = (service.clone(), front.clone());
        let mut stream = Stream::from(connection.accept_bi().await.ok()?);
        streams.spawn(&connection, async move {
            run(service, front, receive(&mut stream.reader).await.ok()?, stream).await
        });
    }
}

/// A follower may hear of this controller's election before it has read the state.
async fn leads_soon(service: &Service) -> bool {
    let mut leader = service.peers.leader.subscribe();
    tokio::time::timeout(PATIENCE, leader.wait_for(|leader| *leader == super::Leader::This)).await.is_ok()
}

/// An errand that cannot be run is dropped, which its sender takes for the leader's absence.
async fn run(service: Arc<Service>, front: Arc<Front>, errand: Errand, mut stream: Stream) -> Option<()> {
    if !matches!(errand, Errand::Node(_)) && !leads_soon(&service).await {
        return None;
    }
    let answer = match errand {
        Errand::Vouch(proof, address) => encode_answer(service.judge(&proof, address)),
        Errand::MayOpen(caller, id, starts) => encode_answer(
            async { Box::pin(service.may_open(&service.recognize(caller)?, SessionId(id), starts)).await }.await,
        ),
        Errand::Open(caller) => return allow(&service, caller, stream).await,
        Errand::Node(node) => {
            let own = || service.with(|shared| Some(shared.agent(&node)?.connection.clone()));
            let agent = service.peers.held(&node).or_else(own)?;
            stream.splice(agent.open_bi().await.ok()?.into()).await;
            return Some(());
        }
        errand => return Box::pin(serve_client(service, front, errand, stream)).await,
    };
    stream.send.put(answer.into()).await
}

async fn serve_client(service: Arc<Service>, front: Arc<Front>, errand: Errand, stream: Stream) -> Option<()> {
    let Stream { send, reader } = stream;
    match errand {
        Errand::Client(address) => clients::serve_stream(service, Origin::Remote(address), send, reader).await,
        Errand::Request(caller) => {
            clients::serve_stream(service, Origin::Follower(Box::new(caller)), send, reader).await
        }
        Errand::Http(peer) => {
            let (receive, early) = reader.into_parts();
            front.speak_for(peer, tokio::io::join(std::io::Cursor::new(early).chain(receive), send)).await;
        }
        _ => return None,
    }
    Some(())
}

/// `None` for a terminal that must come through the leader.
async fn decide(service: &Arc<Service>, caller: Caller, stream: &mut Stream) -> Result<Option<(Caller, Route)>, Error> {
    let open: Open = stream.reader.next(wire::REQUEST_LIMIT).await.map_err(no_leader)?;
    let caller = service.recognize(caller)?;
    if service.own_session(&caller, SessionId(open.session)).await?.request.sensitive {
        return Ok(None);
    }
    service.route(&caller, open).await.map(|route| Some((caller, route)))
}

/// The route counts against its user here for as long as the follower relays.
async fn allow(service: &Arc<Service>, caller: Caller, mut stream: Stream) -> Option<()> {
    let (caller, mut route) = match Box::pin(decide(service, caller, &mut stream)).await {
        Ok(Some(allowed)) => allowed,
        other => return stream.send.put(encode_answer(other.map(|_| Verdict::ThroughLeader)).into()).await,
    };
    // A follower dials from the socket that it listens on.
    let is_held = certificate_of(&route.connection).is_some_and(|certificate| is_controller(&certificate));
    let address = route.connection.remote_address();
    let holder = is_held.then(|| std::net::SocketAddr::new(address.ip().to_canonical(), address.port()).to_string());
    let mut answer = encode_answer(Ok(Verdict::Relay { node: route.node.clone(), holder }));
    frame::append(&std::mem::take(&mut route.attach), &mut answer);
    stream.send.put(answer.into()).await?;
    tokio::select! {
        _ = caller.standing.revoked() => None,
        _ = stream.reader.next::<Hello>(0) => Some(()),
    }
}
