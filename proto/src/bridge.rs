//! Carries a stream of bytes as a WebSocket's binary messages.

use bytes::{Bytes, BytesMut};
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

/// The most that is put in one message, and held on the way.
pub const MESSAGE: usize = 64 << 10;

/// Runs until either side has ended. `payload` gives the bytes of a message, which are none for a ping.
pub async fn run<M: From<Bytes>, E>(
    socket: impl Stream<Item = Result<M, E>> + Sink<M>,
    local: DuplexStream,
    payload: fn(M) -> Bytes,
) {
    let ((mut sink, mut messages), (mut from_local, mut to_local)) = (socket.split(), tokio::io::split(local));
    let inward = async {
        while let Some(Ok(message)) = messages.next().await {
            // The local end may have stopped reading and still have its answer to send.
            let _ = to_local.write_all(&payload(message)).await;
        }
    };
    let outward = async {
        let mut buffer = BytesMut::with_capacity(MESSAGE);
        while from_local.read_buf(&mut buffer).await.is_ok_and(|length| length > 0)
            && sink.send(buffer.split().freeze().into()).await.is_ok()
        {
            buffer.reserve(MESSAGE);
        }
        let _ = sink.close().await;
        // Closing a socket that has unread input would reset it, and lose what the peer has yet to read.
        tokio::time::sleep(std::time::Duration::from_secs(5)).await;
    };
    tokio::select! {
        () = inward => {}
        () = outward => {}
    }
}
