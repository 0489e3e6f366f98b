//! What a follower does with its agents and clients.

use std::net::IpAddr;
use std::sync::Arc;

use berth_proto::ids::SessionId;
use berth_proto::reader::Reader;
use berth_proto::wire::{self, AgentStream, Code, Error, Hello, Open, Request, ServerFrame};
use berth_proto::wire::{agent_stream, request, server_frame};
use berth_proto::{frame, quic, tls};
use quinn::{Connection, ConnectionError, RecvStream, SendStream};
use rustls::pki_types::CertificateDer;
use tracing::{debug, info};

use super::streams::{Errand, Stream, Verdict, encode};
use super::{Peers, lock, no_leader};
use crate::agents::REGISTER_LIMIT;
use crate::clients::{self, OpenStreams};
use crate::relay::{self, Inlet, Outlet};
use crate::service::{Caller, Proof, Route, Service};

async fn send(peers: &Peers, errand: &Errand, more: Vec<u8>) -> Result<Stream, Error> {
    Stream::open(&peers.to_leader().await?, [encode(errand), more].concat()).await
}

async fn send_request(peers: &Peers, caller: &Caller, request: request::Kind) -> Result<Stream, Error> {
    send(peers, &Errand::Request(caller.clone()), frame::encode(&Request::from(request))).await
}

pub(crate) async fn vouch(peers: &Peers, proof: Proof, address: IpAddr) -> Result<Caller, Error> {
    send(peers, &Errand::Vouch(proof, address), Vec::new()).await?.answer().await
}

pub(crate) async fn may_open(peers: &Peers, caller: &Caller, id: SessionId, starts: bool) -> Result<(), Error> {
    send(peers, &Errand::MayOpen(caller.clone(), id.0, starts), Vec::new()).await?.answer().await
}

pub(crate) async fn call(peers: &Peers, caller: &Caller, json: Vec<u8>) -> Result<Vec<u8>, Error> {
    let mut stream = send_request(peers, caller, request::Kind::Call(json)).await?;
    match stream.reader.next::<ServerFrame>(wire::MESSAGE_LIMIT).await.map_err(no_leader)?.kind {
        Some(server_frame::Kind::Reply(json)) => Ok(json),
        Some(server_frame::Kind::Error(error)) => Err(error),
        _ => Err(no_leader("its answer is not understood")),
    }
}

/// An HTTP connection to the leader, on behalf of `peer`.
pub(crate) async fn http(peers: &Peers, peer: IpAddr) -> Result<tokio::io::Join<RecvStream, SendStream>, Error> {
    let Stream { send, reader } = send(peers, &Errand::Http(peer), Vec::new()).await?;
    Ok(tokio::io::join(reader.into_parts().0, send))
}

pub(crate) async fn pass_join(
    peers: &Peers,
    (address, token): (IpAddr, String),
    to_client: &mut impl Outlet,
    from_client: Reader<impl Inlet>,
) -> Result<(), Error> {
    let hello = frame::encode(&Hello { version: wire::VERSION, token });
    send(peers, &Errand::Client(address), hello).await?.serve(to_client, from_client).await;
    Ok(())
}

pub(crate) async fn pass_request(
    peers: &Peers,
    (caller, request): (&Caller, request::Kind),
    to_client: &mut impl Outlet,
    from_client: Reader<impl Inlet>,
) -> Result<(), Error> {
    send_request(peers, caller, request).await?.serve(to_client, from_client).await;
    Ok(())
}

/// The leader decides, and the bytes go to the agent by the shortest way.
pub(crate) async fn view(
    service: &Arc<Service>,
    (caller, open): (&Caller, Open),
    to_viewer: &mut impl Outlet,
    from_viewer: Reader<impl Inlet>,
) -> Result<(), Error> {
    let peers = &service.peers;
    let mut leave = send(peers, &Errand::Open(caller.clone()), frame::encode(&open)).await?;
    let Verdict::Relay { node, holder } = leave.answer().await? else {
        return pass_request(peers, (caller, request::Kind::Open(open)), to_viewer, from_viewer).await;
    };
    let attach = leave.reader.next(wire::MESSAGE_LIMIT).await.map_err(no_leader)?;
    let (connection, preface) = match (peers.held(&node), holder) {
        (Some(agent), _) => (agent, Vec::new()),
        (None, None) => (peers.to_leader().await?, encode(&Errand::Node(node.clone()))),
        (None, Some(holder)) => {
            let away = |why| Code::Unavailable.because(format!("the controller of the node {node} is away: {why}"));
            (peers.connection(&holder).await.map_err(away)?, encode(&Errand::Node(node.clone())))
        }
    };
    let route = Route::second_hand(service.clone(), node, connection, preface, attach);
    tokio::select! {
        biased;
        // The token was revoked, or the leader has gone. The viewer comes back, and is judged anew.
        _ = leave.reader.next::<Hello>(0) => Ok(()),
        result = relay::run(route, to_viewer, from_viewer) => result,
    }
}

/// Gives the agent a connection of its own to the leader, which so serves it like any other.
pub(crate) async fn hold_agent(peers: &Peers, agent: Connection, certificate: CertificateDer<'static>) {
    match introduce(peers, &agent, &certificate).await {
        Ok((leader, node, control)) => {
            info!(agent_id = node, address = %agent.remote_address(), "agent_held");
            // A name that is not its own is never looked up, and the leader refuses it.
            if tls::key_of_node(&certificate, &node).is_some() {
                lock(&peers.held).insert(node.clone(), agent.clone());
            }
            mirror(&agent, &leader, control).await;
            lock(&peers.held).retain(|_, held| held.stable_id() != agent.stable_id());
            if let Some(ConnectionError::ApplicationClosed(close)) = leader.close_reason() {
                agent.close(close.error_code, &close.reason);
            }
            leader.close(0u32.into(), b"");
        }
        Err(error) => debug!(address = %agent.remote_address(), %error, "agent_turned_away"),
    }
    if agent.close_reason().is_none() {
        agent.close(0u32.into(), b"");
    }
}

/// Returns the connection to the leader, the node's name, and the two halves of its control stream.
async fn introduce(
    peers: &Peers,
    agent: &Connection,
    certificate: &CertificateDer<'_>,
) -> Result<(Connection, String, [Stream; 2]), Error> {
    let mut near = Stream::from(agent.accept_bi().await.map_err(|why| Code::Unavailable.because(why))?);
    let first: AgentStream = clients::expect(&mut near.reader, REGISTER_LIMIT).await?;
    let Some(agent_stream::Kind::Register(register)) = &first.kind else {
        return Err(Code::Invalid.because("an agent must register first"));
    };
    let leader = peers.dial(&peers.leaders_address()?).await.map_err(no_leader)?;
    Stream::open(&leader, encode(&Errand::Agent(certificate.to_vec()))).await?;
    let far = Stream::open(&leader, frame::encode(&first)).await?;
    // Orders and heartbeats go before terminals' bytes.
    let _ = (near.send.set_priority(1), far.send.set_priority(1));
    Ok((leader, register.node.clone(), [near, far]))
}

async fn mirror(agent: &Connection, leader: &Connection, [near, far]: [Stream; 2]) {
    tokio::select! {
        // The agent is to hear why the leader has closed, not merely that the control stream has ended.
        biased;
        _ = leader.closed() => {}
        _ = agent.closed() => {}
        () = near.splice(far) => {}
        () = pass_on(agent, leader) => {}
        () = pass_on(leader, agent) => {}
    }
}

async fn pass_on(from: &Connection, to: &Connection) {
    let mut streams = OpenStreams::up_to(quic::AGENT_STREAMS);
    loop {
        tokio::select! {
            Ok(near) = from.accept_bi() => {
                let to = to.clone();
                streams.spawn(from, async move { Stream::from(near).splice(to.open_bi().await.ok()?.into()).await; Some(()) });
            }
            Ok(datagram) = from.read_datagram() => drop(to.send_datagram(datagram)),
            else => return,
        }
    }
}
