//! Creates sessions from several clients, each of which waits for one durable answer before it asks again.

use std::time::Instant;

use anyhow::Result;
use berth_proto::api::{Call, SessionRequest};
use berth_proto::ids;
use berth_proto::wire::request;
use serde_json::json;
use tokio::task::JoinSet;

use crate::controller::Controller;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    controller: Controller,
    #[arg(long)]
    count: usize,
    #[arg(long)]
    clients: usize,
}

pub(crate) async fn run(Options { controller, count, clients }: Options) -> Result<()> {
    let mut connections = Vec::new();
    for _ in 0..clients {
        connections.push(controller.dial(None).await?);
    }
    let (began, mut tasks) = (Instant::now(), JoinSet::new());
    for (first, connection) in connections.into_iter().enumerate() {
        let controller = controller.clone();
        tasks.spawn(async move {
            for _ in (first..count).step_by(clients) {
                let request = Box::new(SessionRequest { detach: true, ..SessionRequest::default() });
                let call = Call::Create { request, key: Some(ids::hex(&ids::random::<16>())), attended: false };
                controller.reply(&connection, request::Kind::Call(serde_json::to_vec(&call)?)).await?;
            }
            anyhow::Ok(())
        });
    }
    tasks.join_all().await.into_iter().collect::<Result<()>>()?;
    println!("{}", json!({"seconds": began.elapsed().as_secs_f64()}));
    Ok(())
}
