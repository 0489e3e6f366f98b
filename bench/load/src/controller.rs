//! The way to the controller. Each connection has a socket of its own, as it would in a process of its own.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use berth_proto::reader::Reader;
use berth_proto::tls::{self, Credential};
use berth_proto::token::Token;
use berth_proto::wire::{self, Hello, Request, ServerFrame, request, server_frame};
use berth_proto::{frame, quic};
use quinn::{Connection, RecvStream, SendStream};

const DIAL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, clap::Args)]
pub(crate) struct Controller {
    #[arg(long, env = "BERTH_URL")]
    address: SocketAddr,
    /// A join token for agents, and else a user's
    #[arg(long, env = "BERTH_TOKEN", hide_env_values = true)]
    token: String,
}

pub(crate) struct Stream {
    pub(crate) writer: SendStream,
    pub(crate) reader: Reader<RecvStream>,
}

impl Stream {
    pub(crate) async fn open(connection: &Connection) -> Result<Self> {
        let (writer, reader) = connection.open_bi().await?;
        Ok(Self { writer, reader: Reader::new(reader) })
    }

    pub(crate) async fn send(&mut self, message: impl prost::Message) -> Result<()> {
        Ok(self.writer.write_all(&frame::encode(&message)).await?)
    }
}

impl Controller {
    pub(crate) async fn dial(&self, node: Option<&Credential>) -> Result<Connection> {
        let config =
            quic::client_config(self.address, Token::parse(&self.token).map_err(|why| anyhow!(why))?.pin, node)?;
        let socket = quic::socket_towards(self.address)?;
        let endpoint = quic::endpoint(quic::endpoint_config(Some(self.address)), None, socket)?;
        let connecting = endpoint.connect_with(config, self.address, tls::SERVER_NAME)?;
        Ok(tokio::time::timeout(DIAL_TIMEOUT, connecting).await.context("the controller does not answer")??)
    }

    /// Returns the first answer, with its stream.
    pub(crate) async fn request(
        &self,
        connection: &Connection,
        request: request::Kind,
    ) -> Result<(server_frame::Kind, Stream)> {
        let mut stream = Stream::open(connection).await?;
        stream.send(Hello { version: wire::VERSION, token: self.token.clone() }).await?;
        stream.send(Request::from(request)).await?;
        match stream.reader.next::<ServerFrame>(wire::MESSAGE_LIMIT).await?.kind.context("the answer is empty")? {
            server_frame::Kind::Error(error) => Err(error.into()),
            answer => Ok((answer, stream)),
        }
    }

    pub(crate) async fn reply(&self, connection: &Connection, request: request::Kind) -> Result<Vec<u8>> {
        match self.request(connection, request).await? {
            (server_frame::Kind::Reply(reply), _) => Ok(reply),
            _ => bail!("the answer is no reply"),
        }
    }
}
