//! Joins a viewer's stream to one to its agent. Frames pass without being decoded, and credit is the two ends' business,
//! so no more waits here than a viewer has asked for.

use berth_proto::frame;
use berth_proto::wire::{Code, Error};
use bytes::{Bytes, BytesMut};
use prometheus::IntCounter;
use quinn::{RecvStream, SendStream};

use crate::service::{Route, Service};

/// Returns when the agent's side has ended. A viewer that is not done then comes back, and hears why.
pub(crate) async fn run(
    service: &Service,
    mut route: Route,
    to_viewer: &mut SendStream,
    from_viewer: RecvStream,
    early: &[u8],
) -> Result<(), Error> {
    let gone = || Code::Unavailable.because(format!("the node {} is not connected", route.node));
    let (mut to_agent, from_agent) = route.connection.open_bi().await.map_err(|_| gone())?;
    let first = [&frame::encode(&std::mem::take(&mut route.attach)), early].concat();
    to_agent.write_chunk(first.into()).await.map_err(|_| gone())?;
    let counter = |direction| service.metrics.bytes.with_label_values(&[route.node.as_str(), direction]);
    let input = async {
        copy(from_viewer, &mut to_agent, counter("in")).await;
        drop(to_agent);
        std::future::pending().await
    };
    tokio::select! {
        biased;
        () = copy(from_agent, to_viewer, counter("out")) => Ok(()),
        never = input => never,
    }
}

async fn copy(mut from: RecvStream, to: &mut SendStream, bytes: IntCounter) {
    let mut chunks = [const { Bytes::new() }; 48];
    while let Ok(Some(count)) = from.read_chunks(&mut chunks).await {
        // quinn searches its unacknowledged chunks one by one for every packet, so they are to be few and large.
        let mut joined = BytesMut::with_capacity(chunks[..count].iter().map(Bytes::len).sum());
        chunks[..count].iter_mut().for_each(|chunk| joined.extend_from_slice(&std::mem::take(chunk)));
        bytes.inc_by(joined.len() as u64);
        if to.write_chunk(joined.freeze()).await.is_err() {
            return;
        }
    }
}
