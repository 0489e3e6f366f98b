//! Any bytes, cut into chunks of any size, give the same frames or the same refusal; and a frame survives being sent on.
#![no_main]

use std::fmt::Debug;

use berth_proto::frame::{self, Deframer};
use berth_proto::wire::{Attach, ClientFrame, Error, FromAgent, Hello, Parcel, Request, ServerFrame, ToAgent};
use bytes::Bytes;
use prost::Message;

const LIMIT: usize = 400;

fn read<M: Message + Default>(stream: &[u8], step: usize) -> (Vec<M>, Option<Error>) {
    let (mut deframer, mut frames) = (Deframer::default(), Vec::new());
    for mut chunk in stream.chunks(step).map(Bytes::copy_from_slice) {
        while let Some(result) = deframer.next(&mut chunk, LIMIT).transpose() {
            match result {
                Ok(frame) => frames.push(frame),
                Err(error) => return (frames, Some(error)),
            }
        }
        assert!(chunk.is_empty());
    }
    (frames, None)
}

fn check<M: Message + Default + PartialEq + Debug>(stream: &[u8], step: usize) {
    let whole = read::<M>(stream, usize::MAX);
    assert_eq!(whole, read(stream, step));
    for message in whole.0 {
        let again = Deframer::default().next::<M>(&mut frame::encode(&message).into(), usize::MAX);
        assert_eq!(again, Ok(Some(message)));
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [kind, step, rest @ ..] = input else { return };
    let checks = [
        check::<Hello>,
        check::<Request>,
        check::<ClientFrame>,
        check::<ServerFrame>,
        check::<Parcel>,
        check::<Attach>,
        check::<ToAgent>,
        check::<FromAgent>,
    ];
    // Half of the inputs are given a true length, so that they get as far as the decoder.
    let length = u32::try_from(rest.len()).unwrap().to_be_bytes();
    let stream = [if kind & 0x80 == 0 { &length[..] } else { &[] }, rest].concat();
    checks[usize::from(*kind) % checks.len()](&stream, usize::from(*step) + 1);
});
