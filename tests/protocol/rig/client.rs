//! One QUIC connection to the controller, and its streams.

use berth_proto::api::{self, Call, SessionRequest, State};
use berth_proto::reader::Reader;
use berth_proto::tls::{self, Credential};
use berth_proto::token::Token;
use berth_proto::wire::{self, Code, Hello, Open, Request, ServerFrame, request, server_frame};
use berth_proto::{frame, quic};
use serde::de::DeserializeOwned;

use super::{Cluster, in_time};

#[derive(Clone)]
pub(crate) struct Client {
    pub(crate) connection: quinn::Connection,
    pub(crate) token: String,
}

pub(crate) struct Stream {
    writer: quinn::SendStream,
    reader: Reader<quinn::RecvStream>,
}

impl Client {
    pub(crate) async fn connect(cluster: &Cluster) -> Self {
        Self::connect_as(cluster, None).await.unwrap()
    }

    pub(crate) async fn connect_as(
        cluster: &Cluster,
        node: Option<&Credential>,
    ) -> Result<Self, quinn::ConnectionError> {
        let credentials = cluster.stored("credentials.json");
        let address = credentials["url"].as_str().unwrap().parse().unwrap();
        let token = credentials["token"].as_str().unwrap().to_owned();
        let socket = quic::socket_towards(address).unwrap();
        let endpoint = quic::endpoint(quic::endpoint_config(Some(address)), None, socket).unwrap();
        let config = quic::client_config(address, Token::parse(&token).unwrap().pin, node).unwrap();
        Ok(Self { connection: endpoint.connect_with(config, address, tls::SERVER_NAME).unwrap().await?, token })
    }

    pub(crate) async fn stream(&self) -> Stream {
        let (writer, reader) = in_time("a stream", self.connection.open_bi()).await.unwrap();
        Stream { writer, reader: Reader::new(reader) }
    }

    pub(crate) async fn greeted(&self) -> Stream {
        let mut stream = self.stream().await;
        stream.send(&Hello { version: wire::VERSION, token: self.token.clone() }).await;
        stream
    }

    pub(crate) async fn request(&self, request: request::Kind) -> Stream {
        let mut stream = self.greeted().await;
        stream.send(&Request::from(request)).await;
        stream
    }

    pub(crate) async fn open(&self, open: &Open) -> Stream {
        self.request(request::Kind::Open(open.clone())).await
    }

    pub(crate) async fn call<T: DeserializeOwned>(&self, call: Call) -> T {
        match self.request(request::Kind::Call(serde_json::to_vec(&call).unwrap())).await.next().await {
            server_frame::Kind::Reply(json) => serde_json::from_slice(&json).unwrap(),
            other => panic!("{call:?} was answered with {other:?}"),
        }
    }

    pub(crate) async fn create(&self, request: SessionRequest) -> api::Session {
        let request = SessionRequest { detach: true, ..request }.into();
        self.call(Call::Create { request, key: None, attended: false }).await
    }

    pub(crate) async fn until_up(&self, mut session: api::Session) -> u64 {
        while session.state != State::Ready {
            assert!(session.state < State::Ready, "the session is {}: {:?}", session.state, session.reason);
            session = self.call(Call::Wait { id: session.id, state: session.state, revision: None }).await;
        }
        session.id.0
    }

    /// A detached session that is ready.
    pub(crate) async fn session(&self) -> u64 {
        in_time("a session", self.until_up(self.create(SessionRequest::default()).await)).await
    }
}

impl Stream {
    /// A refusal may stop the stream before all is written, and is still there to be read.
    pub(crate) async fn send_bytes(&mut self, bytes: &[u8]) {
        let _ = in_time("room to write", self.writer.write_all(bytes)).await;
    }

    pub(crate) async fn send(&mut self, message: &impl prost::Message) {
        self.send_bytes(&frame::encode(message)).await;
    }

    pub(crate) async fn next_or_end(&mut self) -> Option<server_frame::Kind> {
        in_time("a frame", self.reader.next::<ServerFrame>(wire::MESSAGE_LIMIT)).await.ok()?.kind
    }

    pub(crate) async fn next(&mut self) -> server_frame::Kind {
        self.next_or_end().await.expect("the stream has ended")
    }

    /// After acknowledgements of what went before, the next frame is this error, and the last.
    pub(crate) async fn expect_refusal(mut self, code: Code, words: &str) {
        let mut frame = self.next().await;
        while matches!(frame, server_frame::Kind::StdinAck(_)) {
            frame = self.next().await;
        }
        match frame {
            server_frame::Kind::Error(error) if error.code() == code && error.message.contains(words) => {}
            other => panic!("expected {code:?} with {words:?}, and got {other:.200?}"),
        }
        let end = in_time("the stream's end", self.reader.next::<ServerFrame>(wire::MESSAGE_LIMIT)).await;
        assert_eq!(end.unwrap_err().message, "the stream has ended");
    }
}
