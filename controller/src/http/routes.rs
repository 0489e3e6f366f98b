//! The routes, from which the OpenAPI document is generated. Each is a thin shell around a call of the service layer.

use std::sync::Arc;

use axum::extract::State as Shared;
use axum::http::header::{ACCEPT, CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_TYPE, LOCATION, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use berth_proto::api::{
    self, Call, Download, EventFilter, Filter, NodeAction, Page, Purpose, Session, SessionRequest, State,
};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Walltime};
use futures_util::TryStreamExt;
use serde::Deserialize;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Ref, ResponseBuilder};
use utoipa::{IntoParams, OpenApi, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Body, Path, Query, User, Visitor, header};
use super::problem::{self, Problem};
use super::{page, terminal};
use crate::service::Service;

type Answer = Result<Response, Problem>;

#[derive(OpenApi)]
#[openapi(
    info(title = "berth", description = "A terminal inside an allocation on a cluster."),
    components(schemas(Problem, State, NodeAction, SessionId)),
    security(("token" = []))
)]
struct Document;

pub(super) fn router(service: Arc<Service>) -> anyhow::Result<Router> {
    let (router, mut document) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(create_session, list_sessions))
        .routes(routes!(show_session, cancel_session))
        .routes(routes!(transition))
        .routes(routes!(extend))
        .routes(routes!(log))
        .routes(routes!(list_outputs))
        .routes(routes!(output))
        .routes(routes!(recording))
        .routes(routes!(terminal::open))
        .routes(routes!(terminal::stream))
        .routes(routes!(events))
        .routes(routes!(list_nodes))
        .routes(routes!(manage_node))
        .routes(routes!(create_token, list_tokens))
        .routes(routes!(revoke_token))
        .routes(routes!(create_join_token))
        .routes(routes!(create_ticket))
        .routes(routes!(login))
        .routes(routes!(whoami))
        .routes(routes!(metrics))
        .routes(routes!(health))
        .merge(super::lifecycle::router())
        .split_for_parts();
    let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", scheme);
    let failure = ResponseBuilder::new()
        .description("A problem")
        .content(problem::MEDIA_TYPE, Content::new(Some(Ref::from_schema_name("Problem"))))
        .build();
    for operation in
        document.paths.paths.values_mut().flat_map(|path| [&mut path.get, &mut path.post, &mut path.delete]).flatten()
    {
        operation.responses.responses.extend(["4XX", "5XX"].map(|range| (range.into(), failure.clone().into())));
    }
    let document = bytes::Bytes::from(document.to_json()?);
    Ok(router
        .route("/openapi.json", get(async move || ([(CONTENT_TYPE, "application/json")], document)))
        .merge(page::routes())
        .fallback(async || Problem::new(404, "there is no such route: /openapi.json lists them"))
        .method_not_allowed_fallback(async || Problem::new(405, "this route does not take that method"))
        .layer(axum::middleware::from_fn_with_state(service.clone(), super::forward::to_leader))
        .layer(axum::middleware::map_response(harden))
        .with_state(service))
}

async fn harden(mut response: Response) -> Response {
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response.headers_mut().entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

/// Makes a session. The request may also stand under a `session` key.
#[utoipa::path(post, path = "/v1/sessions",
    params(("Idempotency-Key" = Option<String>, Header, description = "A repeat with this key answers with the same session")),
    request_body(content((Option<SessionRequest> = "application/json"), (Option<SessionRequest> = "application/yaml"))),
    responses((status = 201, description = "It is stored", body = Session)))]
async fn create_session(user: User, headers: HeaderMap, Body(body): Body<serde_json::Value>) -> Answer {
    let request = SessionRequest::parse(body).map_err(|why| Problem::new(400, why))?;
    let key = headers
        .get("idempotency-key")
        .map(|key| String::from_utf8_lossy(key.as_bytes()).into_owned())
        .filter(|key| !key.is_empty());
    let session = user.service.create(&user.caller, request, key, false).await?;
    Ok((StatusCode::CREATED, [(LOCATION, format!("/v1/sessions/{}", session.id))], Json(session)).into_response())
}

/// Lists your sessions, or everybody's for an admin, oldest first.
#[utoipa::path(get, path = "/v1/sessions", params(Filter), responses((status = 200, description = "One page", body = Page<Session>)))]
async fn list_sessions(user: User, Query(filter): Query<Filter>) -> Answer {
    user.call(Call::List(filter)).await
}

/// Shows a session, with its terminals and usage.
#[utoipa::path(get, path = "/v1/sessions/{id}", params(("id" = SessionId, Path)), responses((status = 200, description = "The session", body = Session)))]
async fn show_session(user: User, Path(id): Path<SessionId>) -> Answer {
    user.call(Call::Show { id }).await
}

/// Cancels a session. One that is already ending is left as it is.
#[utoipa::path(delete, path = "/v1/sessions/{id}", params(("id" = SessionId, Path)), responses((status = 200, description = "It is stopping, or has ended", body = Session)))]
async fn cancel_session(user: User, Path(id): Path<SessionId>) -> Answer {
    user.call(Call::Cancel { id }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Transition {
    to: State,
}

/// Forces a change of state. An illegal one is a 409 that lists the legal ones. For admins.
#[utoipa::path(post, path = "/v1/sessions/{id}/transition", params(("id" = SessionId, Path)), request_body = Transition,
    responses((status = 200, description = "The session", body = Session)))]
async fn transition(user: User, Path(id): Path<SessionId>, Body(Transition { to }): Body<Transition>) -> Answer {
    user.call(Call::Transition { id, to }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Extension {
    by: Walltime,
}

/// Adds to a session's walltime.
#[utoipa::path(post, path = "/v1/sessions/{id}/extend", params(("id" = SessionId, Path)), request_body = Extension,
    responses((status = 200, description = "The session", body = Session)))]
async fn extend(user: User, Path(id): Path<SessionId>, Body(Extension { by }): Body<Extension>) -> Answer {
    user.call(Call::Extend { id, by }).await
}

/// Users' bytes are always a download, never a page of this origin.
pub(super) async fn download(user: User, what: Download, media_type: &'static str) -> Answer {
    let body = axum::body::Body::from_stream(user.service.download(&user.caller, what).await?);
    Ok(([(CONTENT_TYPE, media_type), (CONTENT_DISPOSITION, "attachment")], body).into_response())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Following {
    /// Go on until the session has ended.
    follow: Option<bool>,
}

/// Gives the latest output of a session's programs. For its owner alone.
#[utoipa::path(get, path = "/v1/sessions/{id}/logs", params(("id" = SessionId, Path), Following),
    responses((status = 200, description = "The bytes as the programs wrote them", content_type = "application/octet-stream")))]
async fn log(user: User, Path(id): Path<SessionId>, Query(Following { follow }): Query<Following>) -> Answer {
    download(user, Download::Log { id, follow: follow.unwrap_or(false), from: None }, "application/octet-stream").await
}

/// Lists the files that a session left in BERTH_OUTPUTS. For its owner alone.
#[utoipa::path(get, path = "/v1/sessions/{id}/outputs", params(("id" = SessionId, Path)), responses((status = 200, description = "All of them", body = Page<api::Output>)))]
async fn list_outputs(user: User, Path(id): Path<SessionId>) -> Answer {
    user.call(Call::Outputs { id }).await
}

/// Gives one output.
#[utoipa::path(get, path = "/v1/sessions/{id}/outputs/{path}", params(("id" = SessionId, Path), ("path" = String, Path, description = "With %2F for each /")),
    responses((status = 200, description = "The file", content_type = "application/octet-stream")))]
async fn output(user: User, Path((id, path)): Path<(SessionId, String)>) -> Answer {
    download(user, Download::Output { id, path }, "application/octet-stream").await
}

/// Verifies a sensitive session's recording, and gives it. For its owner and admins.
#[utoipa::path(get, path = "/v1/sessions/{id}/recording", params(("id" = SessionId, Path)),
    responses((status = 200, description = "asciicast v2", content_type = "application/x-asciicast")))]
async fn recording(user: User, Path(id): Path<SessionId>) -> Answer {
    download(user, Download::Recording { id }, "application/x-asciicast").await
}

/// Lists events or, with `Accept: text/event-stream`, sends them as they happen. Last-Event-ID resumes.
#[utoipa::path(get, path = "/v1/events", params(EventFilter),
    responses((status = 200, description = "One page, or a stream", content((Page<api::Event> = "application/json"), (String = "text/event-stream")))))]
async fn events(user: User, headers: HeaderMap, Query(mut filter): Query<EventFilter>) -> Answer {
    if !header(&headers, ACCEPT).is_some_and(|accepted| accepted.contains("text/event-stream")) {
        return user.call(Call::Events(filter)).await;
    }
    filter.after =
        header(&headers, HeaderName::from_static("last-event-id")).and_then(|id| id.parse().ok()).or(filter.after);
    let events = user.service.download(&user.caller, Download::Events(filter)).await?.map_ok(|line| {
        let id = serde_json::from_slice::<api::Event>(&line).map(|event| event.id).unwrap_or_default();
        sse::Event::default().id(id).data(String::from_utf8_lossy(&line).trim_end())
    });
    Ok(Sse::new(events).keep_alive(KeepAlive::default()).into_response())
}

/// Lists the nodes.
#[utoipa::path(get, path = "/v1/nodes", responses((status = 200, description = "All of them", body = Page<api::Node>)))]
async fn list_nodes(user: User) -> Answer {
    user.call(Call::Nodes).await
}

/// Drains, resumes, removes or upgrades a node. The sessions of one that is removed fail. For admins.
#[utoipa::path(post, path = "/v1/nodes/{name}/{action}", params(("name" = String, Path), ("action" = NodeAction, Path)),
    responses((status = 200, description = "The node", body = api::Node)))]
async fn manage_node(user: User, Path((name, action)): Path<(String, NodeAction)>) -> Answer {
    user.call(Call::Node { name, action }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewToken {
    /// Only admins make tokens for others.
    user: Option<String>,
    lifetime: Option<Span>,
}

/// Makes a token.
#[utoipa::path(post, path = "/v1/tokens", request_body = Option<NewToken>, responses((status = 200, description = "The only time that it is shown", body = api::Token)))]
async fn create_token(caller: User, Body(NewToken { user, lifetime }): Body<NewToken>) -> Answer {
    caller.call(Call::CreateToken { user, lifetime }).await
}

/// Lists your tokens, or all for an admin.
#[utoipa::path(get, path = "/v1/tokens", responses((status = 200, description = "All of them", body = Page<api::Token>)))]
async fn list_tokens(user: User) -> Answer {
    user.call(Call::Tokens).await
}

/// Revokes a token.
#[utoipa::path(delete, path = "/v1/tokens/{id}", params(("id" = String, Path)), responses((status = 200, description = "It no longer works", body = api::Token)))]
async fn revoke_token(user: User, Path(id): Path<String>) -> Answer {
    user.call(Call::RevokeToken { id }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewJoinToken {
    /// The only node that may use it.
    node: Option<String>,
    /// The default is a day.
    lifetime: Option<Span>,
}

/// Makes a token with which agents join. For admins.
#[utoipa::path(post, path = "/v1/join-tokens", request_body = Option<NewJoinToken>, responses((status = 200, description = "The only time that it is shown", body = api::Token)))]
async fn create_join_token(user: User, Body(NewJoinToken { node, lifetime }): Body<NewJoinToken>) -> Answer {
    user.call(Call::JoinToken { node, lifetime: lifetime.unwrap_or(Span::minutes(24 * 60)) }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewTicket {
    purpose: Option<Purpose>,
}

/// Makes a ticket: for a terminal's URL, good for 30 seconds, or for a login link, good for 5 minutes.
#[utoipa::path(post, path = "/v1/tickets", request_body = Option<NewTicket>, responses((status = 200, description = "It works once", body = api::Ticket)))]
async fn create_ticket(user: User, Body(NewTicket { purpose }): Body<NewTicket>) -> Answer {
    user.call(Call::Ticket { purpose: purpose.unwrap_or_default() }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Login {
    ticket: String,
}

/// Trades a login link's ticket for a token that lasts 12 hours.
#[utoipa::path(post, path = "/v1/login", security(()), request_body = Login, responses((status = 200, description = "The token", body = api::Token)))]
async fn login(visitor: Visitor, Body(Login { ticket }): Body<Login>) -> Answer {
    let User { service, caller } = visitor.by_ticket(ticket, Purpose::Login).await?;
    Ok(Json(service.browser_token(caller).await?).into_response())
}

/// Says whose the token is.
#[utoipa::path(get, path = "/v1/whoami", responses((status = 200, description = "The caller", body = api::Identity)))]
async fn whoami(user: User) -> Answer {
    user.call(Call::Whoami).await
}

/// Gives the metrics, for Prometheus.
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "In the text format", content_type = "text/plain")))]
async fn metrics(user: User) -> Response {
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], user.service.metrics_text()).into_response()
}

/// Says whether the controller can store changes.
#[utoipa::path(get, path = "/healthz", security(()), responses((status = 200, description = "It can", content_type = "text/plain")))]
async fn health(Shared(service): Shared<Arc<Service>>) -> Answer {
    if !service.peers.leads().await {
        service.peers.to_leader().await?;
    }
    if service.is_healthy() {
        Ok("ok\n".into_response())
    } else {
        Err(Problem::new(503, "the database takes no writes"))
    }
}
