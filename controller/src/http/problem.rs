//! Errors, as RFC 9457 problems.

use axum::Json;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use berth_proto::wire::{Code, Error};

pub(super) const MEDIA_TYPE: &str = "application/problem+json";

#[derive(serde::Serialize, utoipa::ToSchema)]
pub(super) struct Problem {
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    status: u16,
    /// What failed, and what to do next.
    detail: String,
}

impl Problem {
    pub(super) fn new(status: u16, detail: impl std::fmt::Display) -> Self {
        let title = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason()).unwrap_or_default();
        Self { kind: "about:blank", title, status, detail: format!("{:.1000}", detail.to_string()) }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match error.code() {
            Code::Invalid => 400,
            Code::Unauthenticated => 401,
            Code::Forbidden => 403,
            Code::NotFound => 404,
            Code::Conflict => 409,
            Code::Limit => 429,
            Code::Internal => 500,
            Code::Unavailable => 503,
        };
        Self::new(status, error)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let advice = match self.status {
            401 => Some((WWW_AUTHENTICATE, "Bearer")),
            429 => Some((RETRY_AFTER, "60")),
            503 => Some((RETRY_AFTER, "1")),
            _ => None,
        };
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = (status, [(CONTENT_TYPE, MEDIA_TYPE)], Json(self)).into_response();
        response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}
