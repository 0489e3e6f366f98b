//! Cuts a byte stream into length-prefixed messages, and writes them.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::Message;
use prost::encoding::{encode_varint, encoded_len_varint};

use crate::wire::{Channel, Code, Error};

const PREFIX: usize = 4;

fn put_length(length: usize, out: &mut impl BufMut) {
    out.put_u32(u32::try_from(length).unwrap_or(u32::MAX));
}

pub fn append(message: &impl Message, out: &mut Vec<u8>) {
    put_length(message.encoded_len(), out);
    message.encode_raw(out);
}

pub fn encode(message: &impl Message) -> Vec<u8> {
    let mut out = Vec::with_capacity(PREFIX + message.encoded_len());
    append(message, &mut out);
    out
}

/// Appends all of a `StdoutData` or `StdinData` frame but its `length` bytes of data, so that those can come straight
/// from a ring. The two frames have the same field numbers; input is sent as `Channel::Stdout`, which is left out.
pub fn append_data_header(channel: Channel, offset: u64, length: usize, out: &mut Vec<u8>) {
    const FIELD_1_BYTES: u8 = 0x0a;
    const FIELD_1_NUMBER: u8 = 0x08;
    const FIELD_2_BYTES: u8 = 0x12;
    let channel: &[u8] = if channel == Channel::Stderr { &[0x18, 1] } else { &[] };
    let inner = channel.len() + 2 + encoded_len_varint(offset) + encoded_len_varint(length as u64) + length;
    put_length(1 + encoded_len_varint(inner as u64) + inner, out);
    out.push(FIELD_1_BYTES);
    encode_varint(inner as u64, out);
    out.extend_from_slice(channel);
    out.push(FIELD_1_NUMBER);
    encode_varint(offset, out);
    out.push(FIELD_2_BYTES);
    encode_varint(length as u64, out);
}

/// Finds the messages in chunks as they arrive. A message that lies within one chunk is not copied.
#[derive(Default)]
pub struct Deframer {
    partial: BytesMut,
}

impl Deframer {
    /// Takes bytes from `chunk` up to the end of the next message. `None` means that `chunk` is used up.
    pub fn next<M: Message + Default>(&mut self, chunk: &mut Bytes, limit: usize) -> Result<Option<M>, Error> {
        self.next_frame(chunk, limit)?.map(decode).transpose()
    }

    fn next_frame(&mut self, chunk: &mut Bytes, limit: usize) -> Result<Option<Bytes>, Error> {
        if self.partial.is_empty()
            && let Some(size) = frame_size(chunk, limit)?
            && size <= chunk.len()
        {
            return Ok(Some(chunk.split_to(size)));
        }
        loop {
            let size = frame_size(&self.partial, limit)?;
            if size == Some(self.partial.len()) {
                return Ok(Some(self.partial.split().freeze()));
            }
            if chunk.is_empty() {
                return Ok(None);
            }
            let taken = chunk.len().min(size.unwrap_or(PREFIX) - self.partial.len());
            self.partial.extend_from_slice(&chunk[..taken]);
            chunk.advance(taken);
        }
    }

    /// Gives back the buffer, unless it holds the start of a message.
    pub fn shrink(&mut self) {
        if self.partial.is_empty() {
            self.partial = BytesMut::new();
        }
    }
}

pub(crate) fn decode<M: Message + Default>(mut frame: Bytes) -> Result<M, Error> {
    frame.advance(PREFIX);
    M::decode(frame).map_err(|error| Code::Invalid.because(format!("malformed frame: {error}")))
}

/// The size of the frame that begins with `start`, with its prefix.
pub(crate) fn frame_size(start: &[u8], limit: usize) -> Result<Option<usize>, Error> {
    let Some(prefix) = start.first_chunk() else { return Ok(None) };
    let length = u32::from_be_bytes(*prefix) as usize;
    if length > limit {
        return Err(Code::Limit.because(format!("a frame of {length} bytes is over the limit of {limit}")));
    }
    Ok(Some(PREFIX + length))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::{ClientFrame, ServerFrame, StdinData, StdoutData, client_frame, server_frame};

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_chunking_gives_the_same_frames(
            sent in prop::collection::vec((any::<u64>(), any::<bool>(), prop::collection::vec(any::<u8>(), 0..300)), 0..8),
            step in 1..400usize,
        ) {
            let (mut stream, mut wanted) = (Vec::new(), Vec::new());
            for (offset, stderr, data) in sent {
                let channel = if stderr { Channel::Stderr } else { Channel::Stdout };
                append_data_header(channel, offset, data.len(), &mut stream);
                stream.extend(&data);
                let data = StdoutData { offset, channel: channel.into(), data: data.into() };
                wanted.push(ServerFrame::from(server_frame::Kind::Stdout(data)));
            }
            let (mut deframer, mut seen) = (Deframer::default(), Vec::new());
            for mut chunk in stream.chunks(step).map(Bytes::copy_from_slice) {
                while let Some(frame) = deframer.next::<ServerFrame>(&mut chunk, 1000).unwrap() {
                    seen.push(frame);
                }
            }
            prop_assert_eq!(seen, wanted);
        }

        #[test]
        fn noise_is_refused_or_used_up(noise in prop::collection::vec(prop_oneof![Just(0), 0..16u8, any::<u8>()], 0..64)) {
            let (mut deframer, mut chunk) = (Deframer::default(), Bytes::from(noise));
            loop {
                match deframer.next::<ClientFrame>(&mut chunk, 32) {
                    Ok(Some(_)) => {}
                    Ok(None) => break prop_assert!(chunk.is_empty() && deframer.partial.len() < 36),
                    Err(error) => break prop_assert!(error.message.contains("frame")),
                }
            }
        }
    }

    #[test]
    fn the_data_header_serves_input_too() {
        let mut stream = Vec::new();
        append_data_header(Channel::Stdout, 7, 2, &mut stream);
        stream.extend(b"ls");
        let wanted = client_frame::Kind::Stdin(StdinData { offset: 7, data: "ls".into() });
        assert_eq!(Deframer::default().next(&mut stream.into(), 99).unwrap(), Some(ClientFrame::from(wanted)));
    }

    #[test]
    fn an_oversized_frame_is_refused_from_its_prefix() {
        let error = Deframer::default().next::<ClientFrame>(&mut vec![0, 0, 1, 0].into(), 255).unwrap_err();
        assert_eq!(error.message, "a frame of 256 bytes is over the limit of 255");
    }
}
