//! Only a certificate that this controller gave to a node registers that node.

use berth_proto::api::{self, Call, Page};
use berth_proto::tls::Credential;
use berth_proto::wire::{self, AgentStream, Code, Register, agent_stream};
use berth_proto::{frame, quic};
use quinn::ConnectionError;

use crate::rig::{Client, Cluster, Viewer, in_time};

fn credential_of_n1(cluster: &Cluster) -> Credential {
    serde_json::from_value(cluster.stored("nodes/n1/identity.json")["credential"].take()).unwrap()
}

fn register(node: &str, version: u32) -> Vec<u8> {
    let register = Register { version, node: node.into(), cpus: 1, ..Register::default() };
    frame::encode(&AgentStream::from(agent_stream::Kind::Register(register)))
}

/// How the connection ends that says this.
async fn refusal(cluster: &Cluster, credential: &Credential, bytes: &[u8]) -> ConnectionError {
    let connection = match Client::connect_as(cluster, Some(credential)).await {
        Ok(client) => client.connection,
        Err(error) => return error,
    };
    let mut stream = connection.open_bi().await;
    if let Ok((writer, _)) = &mut stream {
        let _ = writer.write_all(bytes).await;
    }
    in_time("the connection's end", connection.closed()).await
}

#[tokio::test]
async fn nothing_but_its_own_certificate_registers_a_node() {
    let (cluster, other) = (Cluster::up(), Cluster::up());
    let client = Client::connect(&cluster).await;
    let mut bystander = Viewer::echoing(&client, client.session().await).await;

    let mut uncertified = client.stream().await;
    uncertified.send_bytes(&register("n1", wire::VERSION)).await;
    uncertified.expect_refusal(Code::Invalid, "").await;

    let foreign = refusal(&cluster, &credential_of_n1(&other), &register("n1", wire::VERSION)).await;
    assert!(foreign.to_string().contains("certificate"), "{foreign}");

    for (bytes, words) in [
        (register("n2", wire::VERSION), "not issued to \"n2\""),
        (register("n1", wire::VERSION + 1), "upgrade the controller"),
        (vec![0; 4], "must register first"),
    ] {
        match refusal(&cluster, &credential_of_n1(&cluster), &bytes).await {
            ConnectionError::ApplicationClosed(close) if close.error_code == quic::REFUSED => {
                assert!(String::from_utf8_lossy(&close.reason).contains(words), "{close}");
            }
            other => panic!("expected {words:?}, and got {other}"),
        }
    }
    assert_eq!(client.call::<Page<api::Node>>(Call::Nodes).await.items.len(), 1);
    bystander.expect_echo(b"still here").await;
}
