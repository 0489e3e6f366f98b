//! The HTTP routes: /healthz for anybody, /metrics for any user's token.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::json;

use crate::service::Service;

pub(crate) fn router(service: Arc<Service>) -> Router {
    let not_found = async || problem(StatusCode::NOT_FOUND, "there is no such route");
    Router::new().route("/healthz", get(health)).route("/metrics", get(metrics)).fallback(not_found).with_state(service)
}

/// As RFC 9457 has it.
fn problem(status: StatusCode, detail: &str) -> Response {
    let body =
        json!({"type": "about:blank", "title": status.canonical_reason(), "status": status.as_u16(), "detail": detail});
    (status, [(CONTENT_TYPE, "application/problem+json")], Json(body)).into_response()
}

async fn health(State(service): State<Arc<Service>>) -> Response {
    if service.is_healthy() {
        "ok\n".into_response()
    } else {
        problem(StatusCode::SERVICE_UNAVAILABLE, "the database takes no writes")
    }
}

async fn metrics(State(service): State<Arc<Service>>, headers: HeaderMap) -> Response {
    let credentials = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let token = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, token)| token);
    match service.caller_with_token(token) {
        Ok(_) => ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], service.metrics_text()).into_response(),
        Err(error) => {
            ([(WWW_AUTHENTICATE, "Bearer")], problem(StatusCode::UNAUTHORIZED, &error.message)).into_response()
        }
    }
}
