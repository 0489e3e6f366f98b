//! On a follower, passes a request to the leader, unless it can be answered here.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use hyper_util::rt::TokioIo;

use super::Peer;
use super::problem::Problem;
use crate::peers::follower;
use crate::service::Service;

/// The page, this controller's health and metrics, and terminals are its own business.
fn needs_leader(path: &str) -> bool {
    let Some(route) = path.strip_prefix("/v1/") else { return false };
    !matches!(route.split('/').collect::<Vec<_>>()[..], ["stream"] | ["sessions", _, "terminal"])
}

pub(super) async fn to_leader(State(service): State<Arc<Service>>, request: Request, next: Next) -> Response {
    if !needs_leader(request.uri().path()) || service.peers.leads().await {
        return next.run(request).await;
    }
    Box::pin(pass(&service, request)).await.into_response()
}

async fn pass(service: &Service, request: Request) -> Result<Response, Problem> {
    let lost = |_| {
        let advice = "try again, with the same Idempotency-Key if it makes a session";
        Problem::new(503, format_args!("the leading controller was lost, and may or may not have acted: {advice}"))
    };
    let &Peer(peer) = request.extensions().get().ok_or_else(|| Problem::new(500, "the request has no peer"))?;
    let stream = TokioIo::new(follower::http(&service.peers, peer).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await.map_err(lost)?;
    tokio::spawn(connection);
    Ok(sender.send_request(request).await.map_err(lost)?.map(Body::new))
}
