//! What controllers say to each other, and the joining of one stream to another.

use std::net::IpAddr;

use berth_proto::frame;
use berth_proto::reader::Reader;
use berth_proto::wire::{self, Code, Error};
use bytes::Bytes;
use quinn::{Connection, RecvStream, SendStream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::no_leader;
use crate::relay::{Inlet, Outlet};
use crate::service::{Caller, Proof};

/// The first message of a stream that one controller opens to another. All but `Node` are for the leader.
#[derive(Serialize, Deserialize)]
pub(super) enum Errand {
    /// From here on the connection stands for that of the agent that has shown this certificate.
    Agent(Vec<u8>),
    /// What follows is for this node's agent.
    Node(String),
    /// A client's stream follows, from its `Hello` on.
    Client(IpAddr),
    /// A client's stream follows, from its `Request` on.
    Request(Caller),
    /// An HTTP connection follows.
    Http(IpAddr),
    /// Answered by the `Caller`. A failure counts against the address.
    Vouch(Proof, IpAddr),
    /// Whether the caller may open a terminal in this session and, with `true`, has room for one more.
    MayOpen(Caller, u64, bool),
    /// An `Open` follows. Answered by a `Verdict`, which holds until the stream ends.
    Open(Caller),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Verdict {
    /// The session is recorded, which only the leader does.
    ThroughLeader,
    /// An `Attach` follows. The agent is connected to the controller at `holder`, or else to the leader.
    Relay { node: String, holder: Option<String> },
}

/// JSON within a frame.
pub(super) fn encode(message: &impl Serialize) -> Vec<u8> {
    frame::encode(&serde_json::to_vec(message).expect("messages are plain data"))
}

pub(super) fn encode_answer(answer: Result<impl Serialize, Error>) -> Vec<u8> {
    encode(&answer.map_err(|error| (error.code, error.message)))
}

pub(super) async fn receive<T: DeserializeOwned>(reader: &mut Reader<RecvStream>) -> Result<T, Error> {
    let json: Vec<u8> = reader.next(wire::REQUEST_LIMIT).await.map_err(no_leader)?;
    serde_json::from_slice(&json)
        .map_err(|_| Code::Internal.because("the controllers do not understand each other: run one release on all"))
}

pub(super) struct Stream {
    pub(super) send: SendStream,
    pub(super) reader: Reader<RecvStream>,
}

impl Stream {
    pub(super) async fn open(connection: &Connection, first: Vec<u8>) -> Result<Self, Error> {
        let (mut send, receive) = connection.open_bi().await.map_err(no_leader)?;
        send.write_chunk(first.into()).await.map_err(no_leader)?;
        Ok(Self { send, reader: Reader::new(receive) })
    }

    pub(super) async fn answer<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        let answer: Result<T, (i32, String)> = receive(&mut self.reader).await?;
        answer.map_err(|(code, message)| Error { code, message })
    }

    /// Passes a client's stream on, until this one has no more to say.
    pub(super) async fn serve(self, to_client: &mut impl Outlet, from_client: Reader<impl Inlet>) {
        let Self { mut send, reader } = self;
        let input = async move {
            pour(from_client, &mut send).await;
            drop(send);
            std::future::pending().await
        };
        tokio::select! {
            _ = pour(reader, to_client) => {}
            () = input => {}
        }
    }

    /// Each direction ends by itself, as it would if the two far ends were joined directly.
    pub(super) async fn splice(self, other: Self) {
        let one_way = async |from, mut to: SendStream| pour(from, &mut to).await;
        tokio::join!(one_way(self.reader, other.send), one_way(other.reader, self.send));
    }
}

impl From<(SendStream, RecvStream)> for Stream {
    fn from((send, receive): (SendStream, RecvStream)) -> Self {
        Self { send, reader: Reader::new(receive) }
    }
}

async fn pour(from: Reader<impl Inlet>, to: &mut impl Outlet) -> Option<()> {
    let (mut from, early) = from.into_parts();
    to.put(Bytes::from(early)).await?;
    loop {
        to.put(Inlet::take(&mut from).await?).await?;
    }
}
