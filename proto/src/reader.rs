//! Reads frames from an asynchronous stream.

use bytes::BytesMut;
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::frame;
use crate::wire::{Code, Error};

pub struct Reader<R> {
    source: R,
    buffer: BytesMut,
    /// How much is asked for at once. It grows with what the stream has been seen to give.
    step: usize,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub fn new(source: R) -> Self {
        Self { source, buffer: BytesMut::new(), step: 512 }
    }

    /// A message that has already been read whole.
    pub fn buffered<M: Message + Default>(&mut self, limit: usize) -> Result<Option<M>, Error> {
        let size = frame::frame_size(&self.buffer, limit)?.filter(|&size| size <= self.buffer.len());
        size.map(|size| frame::decode(self.buffer.split_to(size).freeze())).transpose()
    }

    /// The end of the stream is `Code::Unavailable`. Nothing is lost if the future is dropped.
    pub async fn next<M: Message + Default>(&mut self, limit: usize) -> Result<M, Error> {
        loop {
            if let Some(message) = self.buffered(limit)? {
                return Ok(message);
            }
            self.buffer.reserve(self.step);
            match self.source.read_buf(&mut self.buffer).await {
                Ok(0) => return Err(Code::Unavailable.because("the stream has ended")),
                Ok(length) => self.step = self.step.max(length * 2).min(128 << 10),
                Err(error) => return Err(Code::Unavailable.because(error)),
            }
        }
    }

    /// The stream, and what has been read of it beyond the last message.
    pub fn into_parts(self) -> (R, BytesMut) {
        (self.source, self.buffer)
    }
}
