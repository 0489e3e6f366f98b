//! Joins a viewer's stream to one to its agent. Frames pass without being decoded, unless they are to be recorded, and
//! credit is the two ends' business, so no more waits here than a viewer has asked for.

use berth_proto::frame;
use berth_proto::reader::Reader;
use berth_proto::wire::{CHUNK, Code, Error};
use bytes::{Bytes, BytesMut};
use prometheus::IntCounter;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf};

use crate::recording;
use crate::service::Route;

/// A stream's incoming half, which needs no buffer while it is idle. `None` is its end.
pub(crate) trait Inlet: AsyncRead + Unpin + Send {
    fn take(&mut self) -> impl Future<Output = Option<Bytes>> + Send;
}

pub(crate) trait Outlet: AsyncWrite + Unpin + Send {
    fn put(&mut self, bytes: Bytes) -> impl Future<Output = Option<()>> + Send;
}

impl Inlet for quinn::RecvStream {
    async fn take(&mut self) -> Option<Bytes> {
        let mut chunks = [const { Bytes::new() }; 48];
        let count = self.read_chunks(&mut chunks).await.ok()??;
        // quinn searches its unacknowledged chunks one by one for every packet, so they are to be few and large.
        Some(chunks[..count].concat().into())
    }
}

impl Outlet for quinn::SendStream {
    async fn put(&mut self, bytes: Bytes) -> Option<()> {
        self.write_chunk(bytes).await.ok()
    }
}

impl Inlet for ReadHalf<DuplexStream> {
    async fn take(&mut self) -> Option<Bytes> {
        let mut bytes = BytesMut::with_capacity(CHUNK);
        (self.read_buf(&mut bytes).await.ok()? > 0).then(|| Bytes::copy_from_slice(&bytes))
    }
}

impl Outlet for WriteHalf<DuplexStream> {
    async fn put(&mut self, bytes: Bytes) -> Option<()> {
        self.write_all(&bytes).await.ok()
    }
}

/// Returns when the agent's side has ended. A viewer that is not done then comes back, and hears why.
pub(crate) async fn run(
    mut route: Route,
    to_viewer: &mut impl Outlet,
    from_viewer: Reader<impl Inlet>,
) -> Result<(), Error> {
    // Before the agent hears of it: nothing starts that cannot be recorded.
    let recorder = match route.claim.take() {
        Some(claim) => Some(Box::pin(recording::Recorder::start(route.service.clone(), claim, &route.attach)).await?),
        None => None,
    };
    let gone = || Code::Unavailable.because(format!("the node {} is not connected", route.node));
    let (mut to_agent, from_agent) = route.connection.open_bi().await.map_err(|_| gone())?;
    let mut first = std::mem::take(&mut route.preface);
    frame::append(&std::mem::take(&mut route.attach), &mut first);
    to_agent.put(first.into()).await.ok_or_else(gone)?;
    if let Some(recorder) = recorder {
        return Box::pin(recorder.relay((to_agent, Reader::new(from_agent)), (to_viewer, from_viewer))).await;
    }
    let counter = |direction| route.service.metrics.bytes.with_label_values(&[route.node.as_str(), direction]);
    let input = async {
        let (from_viewer, early) = from_viewer.into_parts();
        to_agent.put(early.freeze()).await;
        copy(from_viewer, &mut to_agent, counter("in")).await;
        drop(to_agent);
        std::future::pending().await
    };
    tokio::select! {
        biased;
        _ = copy(from_agent, to_viewer, counter("out")) => Ok(()),
        never = input => never,
    }
}

async fn copy(mut from: impl Inlet, to: &mut impl Outlet, count: IntCounter) -> Option<()> {
    loop {
        let bytes = Inlet::take(&mut from).await?;
        count.inc_by(bytes.len() as u64);
        to.put(bytes).await?;
    }
}
