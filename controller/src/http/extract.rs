//! Takes the caller, the parameters and the body from a request. Every refusal is a `Problem`.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{self, FromRequest, FromRequestParts, Request};
use axum::http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName};
use axum::response::{IntoResponse, Response};
use berth_proto::api::{Call, Purpose, WrittenRequest};
use berth_proto::document;
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::problem::Problem;
use super::{PATIENCE, Peer};
use crate::service::{Caller, Proof, Service};

const LARGEST_BODY: usize = 2 << 20;
/// So much of a body that is too large is still read, since closing the connection on it could lose the refusal.
const LARGEST_SKIPPED: usize = 64 << 20;

pub(super) fn header(headers: &HeaderMap, name: impl Into<HeaderName>) -> Option<&str> {
    headers.get(name.into())?.to_str().ok()
}

/// A request whose caller is not yet known.
pub(super) struct Visitor {
    pub(super) service: Arc<Service>,
    pub(super) address: IpAddr,
    token: String,
}

impl FromRequestParts<Arc<Service>> for Visitor {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Result<Self, Problem> {
        let &Peer(peer) = parts.extensions.get().ok_or_else(|| Problem::new(500, "the request has no peer"))?;
        let forwarded = header(&parts.headers, HeaderName::from_static("x-forwarded-for"))
            .filter(|_| service.config.http.proxies.contains(&peer));
        let address = forwarded.and_then(|list| list.rsplit(',').next()?.trim().parse().ok()).unwrap_or(peer);
        let credentials = header(&parts.headers, AUTHORIZATION).and_then(|value| value.split_once(' '));
        let token =
            credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, token)| token);
        Ok(Self { service: service.clone(), address, token: token.into() })
    }
}

impl Visitor {
    async fn admit(self, proof: Proof) -> Result<User, Problem> {
        Ok(User { caller: self.service.admit(proof, self.address).await?, service: self.service })
    }

    pub(super) async fn by_token(mut self) -> Result<User, Problem> {
        let token = std::mem::take(&mut self.token);
        self.admit(Proof::Token(token)).await
    }

    pub(super) async fn by_ticket(self, ticket: String, purpose: Purpose) -> Result<User, Problem> {
        self.admit(Proof::Ticket(ticket, purpose)).await
    }
}

pub(super) struct User {
    pub(super) service: Arc<Service>,
    pub(super) caller: Caller,
}

impl FromRequestParts<Arc<Service>> for User {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, service: &Arc<Service>) -> Result<Self, Problem> {
        Visitor::from_request_parts(parts, service).await?.by_token().await
    }
}

impl User {
    /// The same call, with the same checks, as the CLI makes.
    pub(super) async fn call(&self, call: Call) -> Result<Response, Problem> {
        Ok(([(CONTENT_TYPE, "application/json")], self.service.call(&self.caller, call).await?).into_response())
    }
}

pub(super) struct Path<T>(pub(super) T);

impl<T: DeserializeOwned + Send, S: Sync + Send> FromRequestParts<S> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        extract::Path::from_request_parts(parts, state)
            .await
            .map(|path| Self(path.0))
            .map_err(|why| Problem::new(404, why.body_text()))
    }
}

pub(super) struct Query<T>(pub(super) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        extract::Query::try_from_uri(&parts.uri)
            .map(|query| Self(query.0))
            .map_err(|why| Problem::new(400, why.body_text()))
    }
}

/// A body in any of the encodings that a file may have.
pub(super) struct Text(pub(super) String);

impl<S: Sync> FromRequest<S> for Text {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let bytes = tokio::time::timeout(PATIENCE, read(request))
            .await
            .map_err(|_| Problem::new(408, "the body did not come whole in 30 s"))??;
        document::decode(&bytes).map(Self).map_err(|why| Problem::new(400, format_args!("the body is wrong: {why}")))
    }
}

/// JSON or, if the request says so, YAML. No body at all, or null, is an empty object.
pub(super) struct Body<T>(pub(super) T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let is_yaml =
            header(request.headers(), CONTENT_TYPE).is_some_and(|kind| kind.to_ascii_lowercase().contains("yaml"));
        let Text(text) = Text::from_request(request, state).await?;
        let parse = move || {
            let value: Value = match text {
                text if text.trim().is_empty() => Value::Null,
                text if is_yaml => {
                    serde_saphyr::from_str::<WrittenRequest>(&text).map_err(|why| why.without_snippet().to_string())?.0
                }
                text => serde_json::from_str(&text)
                    .map_err(|why| format!("it is not JSON ({why}); YAML needs Content-Type: application/yaml"))?,
            };
            Ok::<_, String>(if value.is_null() { serde_json::json!({}) } else { value })
        };
        let value = tokio::task::spawn_blocking(parse).await.map_err(|why| Problem::new(500, why))?;
        let parsed = value.and_then(|value| T::deserialize(value).map_err(|why| why.to_string()));
        parsed.map(Self).map_err(|why| Problem::new(400, format_args!("the body is wrong: {why}")))
    }
}

async fn read(request: Request) -> Result<Vec<u8>, Problem> {
    let too_large = || Problem::new(413, "the body is larger than the limit of 2 MiB");
    let declared = header(request.headers(), CONTENT_LENGTH).and_then(|length| length.parse().ok()).unwrap_or(0);
    if declared > LARGEST_SKIPPED || declared > LARGEST_BODY && request.headers().contains_key("expect") {
        return Err(too_large());
    }
    let (mut chunks, mut bytes, mut length) = (request.into_body().into_data_stream(), Vec::new(), 0);
    while length <= LARGEST_SKIPPED
        && let Some(chunk) = chunks.next().await
    {
        let chunk = chunk.map_err(|why| Problem::new(400, why))?;
        length += chunk.len();
        if length <= LARGEST_BODY {
            bytes.extend_from_slice(&chunk);
        }
    }
    if length > LARGEST_BODY { Err(too_large()) } else { Ok(bytes) }
}
