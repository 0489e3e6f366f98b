//! Serves an agent's connection: its control stream, the streams from inside its sandboxes, and their packets.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_proto::reader::Reader;
use berth_proto::wire::{
    self, AgentStream, Code, Error, FromAgent, Keepalive, ToAgent, agent_stream, from_agent, to_agent,
};
use berth_proto::{frame, ids, quic, tls};
use quinn::{Connection, RecvStream, SendStream};
use rustls::pki_types::CertificateDer;
use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::certificates;
use crate::clients::{self, Origin};
use crate::cluster::Link;
use crate::service::{Agent, Service, internal};

pub(crate) const REGISTER_LIMIT: usize = 64 << 10;

pub(crate) async fn serve(service: Arc<Service>, connection: Connection, certificate: CertificateDer<'static>) {
    let Err(error) = serve_registered(&service, &connection, &certificate).await;
    if error.code() == Code::Unavailable {
        connection.close(0u32.into(), b"");
    } else {
        warn!(address = %connection.remote_address(), %error, "agent_refused");
        let code = if error.code() == Code::NotFound { quic::REMOVED } else { quic::REFUSED };
        connection.close(code, error.message.as_bytes());
    }
}

async fn serve_registered(
    service: &Arc<Service>,
    connection: &Connection,
    certificate: &CertificateDer<'_>,
) -> Result<std::convert::Infallible, Error> {
    let (send, receive) = connection.accept_bi().await.map_err(|why| Code::Unavailable.because(why))?;
    let mut reader = Reader::new(receive);
    let AgentStream { kind: Some(agent_stream::Kind::Register(register)) } =
        clients::expect(&mut reader, REGISTER_LIMIT).await?
    else {
        return Err(Code::Invalid.because("an agent must register first"));
    };
    wire::check_version(register.version)?;
    let key = tls::key_of_node(certificate, &register.node);
    let key = key
        .ok_or_else(|| Code::Forbidden.because(format!("the certificate was not issued to {:.70?}", register.node)))?;
    let (outbox, orders) = mpsc::unbounded_channel();
    let link = service.with(|shared| {
        let instance = register.instance;
        let (link, welcome) = shared.cluster.connect(register, &ids::hex(&ids::sha256(&key)))?;
        let _ = outbox.send(to_agent::Kind::Welcome(welcome).into());
        shared.agents.insert(
            link.clone(),
            Agent { connection: connection.clone(), outbox, instance, questions: HashMap::new() },
        );
        Ok::<_, Error>(link)
    });
    // A removed node ends its sandboxes, which it must not do on a deposed leader's word.
    if link.as_ref().is_err_and(|error| error.code() == Code::NotFound) {
        service.confirm_lead().await?;
    }
    let link = link?;
    info!(agent_id = &*link.node, address = %connection.remote_address(), "agent_connected");
    let gone = || Code::Unavailable.because("the connection has ended");
    let error = tokio::select! {
        error = listen(service, &link, reader) => error,
        () = speak(send, orders, service.config.timeouts.heartbeat().duration()) => gone(),
        () = accept_inside(service, &link, connection) => gone(),
        () = forward_packets(service, &link, connection) => gone(),
        Err(error) = certificates::keep_renewing(service, &link, certificate, &key) => internal(error),
    };
    info!(agent_id = &*link.node, %error, "agent_disconnected");
    service.with(|shared| shared.cluster.disconnect(&link));
    Err(error)
}

async fn listen(service: &Service, link: &Link, mut reader: Reader<RecvStream>) -> Error {
    loop {
        match reader.next::<FromAgent>(wire::MESSAGE_LIMIT).await.map(|message| message.kind) {
            Ok(Some(from_agent::Kind::Answer(answer))) => {
                let asker = service.with(|shared| shared.agents.get_mut(link)?.questions.remove(&answer.id));
                if let Some(asker) = asker {
                    let _ = asker.send(answer);
                }
            }
            Ok(Some(message)) => service.with(|shared| shared.cluster.hear(link, message)),
            // From a newer agent.
            Ok(None) => {}
            Err(error) => return error,
        }
    }
}

async fn speak(mut send: SendStream, mut orders: mpsc::UnboundedReceiver<ToAgent>, heartbeat: Duration) {
    // Orders and heartbeats go before viewers' input.
    let _ = send.set_priority(1);
    let mut beats = tokio::time::interval_at(tokio::time::Instant::now() + heartbeat, heartbeat);
    beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let message = tokio::select! {
            order = orders.recv() => order,
            _ = beats.tick() => Some(to_agent::Kind::Heartbeat(Keepalive {}).into()),
        };
        let Some(message) = message else { return };
        if send.write_chunk(frame::encode(&message).into()).await.is_err() {
            return;
        }
    }
}

async fn accept_inside(service: &Arc<Service>, link: &Link, connection: &Connection) {
    let mut streams = clients::OpenStreams::up_to(quic::AGENT_STREAMS);
    while let Ok((send, receive)) = connection.accept_bi().await {
        let (service, link, mut reader) = (service.clone(), link.clone(), Reader::new(receive));
        streams.spawn(connection, async move {
            match clients::expect::<AgentStream>(&mut reader, wire::HELLO_LIMIT).await.map(|first| first.kind) {
                Ok(Some(agent_stream::Kind::Inside(key))) => {
                    clients::serve_stream(service, Origin::Inside(link.node, key), send, reader).await;
                }
                Ok(Some(agent_stream::Kind::Porter(key))) => {
                    Box::pin(service.serve_porter(&link.node, key, send, reader)).await
                }
                Ok(Some(agent_stream::Kind::Log(_))) => {
                    while let Ok(chunk) = reader.next(wire::MESSAGE_LIMIT).await {
                        service.take_log(&link, chunk).await;
                    }
                }
                _ => {}
            }
        });
    }
}

async fn forward_packets(service: &Service, link: &Link, connection: &Connection) {
    while let Ok(datagram) = connection.read_datagram().await {
        service.forward_packet(&link.node, datagram);
    }
}
