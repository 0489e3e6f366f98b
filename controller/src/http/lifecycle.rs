//! The routes of a session's later life: pausing, tasks, snapshots, templates, and events from outside.

use std::sync::Arc;

use axum::Json;
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use berth_proto::api::{self, Action, Call, Download, Page, Session, SnapshotAction, Template, TemplateEntry};
use berth_proto::ids::SessionId;
use serde::Deserialize;
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Body, Path, Query, Text, User, header};
use super::problem::Problem;
use super::routes::download;
use crate::service::{OutsideEvent, Service};

type Answer = Result<Response, Problem>;

pub(super) fn router() -> OpenApiRouter<Arc<Service>> {
    OpenApiRouter::new()
        .routes(routes!(pause))
        .routes(routes!(resume))
        .routes(routes!(finish))
        .routes(routes!(retry))
        .routes(routes!(go_on))
        .routes(routes!(submit))
        .routes(routes!(create_snapshot, list_snapshots))
        .routes(routes!(get_snapshot, delete_snapshot))
        .routes(routes!(restore_snapshot))
        .routes(routes!(evidence))
        .routes(routes!(apply_template, list_templates))
        .routes(routes!(show_template, delete_template))
        .routes(routes!(post_event))
}

macro_rules! actions {
    ($($(#[doc = $doc:literal])+ $name:ident: $path:literal = $action:ident;)*) => {$(
        $(#[doc = $doc])+
        #[utoipa::path(post, path = $path, params(("id" = SessionId, Path)),
            responses((status = 200, description = "It is under way, or done", body = Session)))]
        async fn $name(user: User, Path(id): Path<SessionId>) -> Answer {
            user.call(Call::Act { id, action: Action::$action }).await
        }
    )*};
}

actions! {
    /// Removes a session's sandboxes, and keeps its workspace.
    pause: "/v1/sessions/{id}/pause" = Pause;
    /// Gives a paused session new sandboxes.
    resume: "/v1/sessions/{id}/resume" = Resume;
    /// Collects, grades and ends a session.
    finish: "/v1/sessions/{id}/finish" = Finish;
    /// Runs the interrupted task again, in a new sandbox if the session is interrupted.
    retry: "/v1/sessions/{id}/retry" = Retry;
    /// Goes on without the interrupted task.
    go_on: "/v1/sessions/{id}/continue" = Continue;
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewTask {
    /// Never passed through a shell.
    argv: Vec<String>,
}

/// Queues a task that needs no viewer. Its output goes to the session's log.
#[utoipa::path(post, path = "/v1/sessions/{id}/tasks", params(("id" = SessionId, Path)), request_body = NewTask,
    responses((status = 200, description = "It is stored", body = api::Task)))]
async fn submit(user: User, Path(id): Path<SessionId>, Body(NewTask { argv }): Body<NewTask>) -> Answer {
    user.call(Call::Submit { id, argv }).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewSnapshot {
    name: String,
}

/// Begins a snapshot of the workspace.
#[utoipa::path(post, path = "/v1/sessions/{id}/snapshots", params(("id" = SessionId, Path)), request_body = NewSnapshot,
    responses((status = 200, description = "The session, whose `snapshots` show when it is ready", body = Session)))]
async fn create_snapshot(
    user: User,
    Path(id): Path<SessionId>,
    Body(NewSnapshot { name }): Body<NewSnapshot>,
) -> Answer {
    user.call(Call::Snapshot { id, name, action: SnapshotAction::Create }).await
}

/// Lists a session's snapshots.
#[utoipa::path(get, path = "/v1/sessions/{id}/snapshots", params(("id" = SessionId, Path)),
    responses((status = 200, description = "All of them", body = Page<api::Snapshot>)))]
async fn list_snapshots(user: User, Path(id): Path<SessionId>) -> Answer {
    Ok(Json(Page { items: user.service.show(&user.caller, id).await?.snapshots, next: None }).into_response())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Rank {
    /// Of the node. The default is 0.
    rank: Option<u16>,
}

/// Gives a snapshot. For the session's owner alone.
#[utoipa::path(get, path = "/v1/sessions/{id}/snapshots/{name}", params(("id" = SessionId, Path), ("name" = String, Path), Rank),
    responses((status = 200, description = "A tar archive", content_type = "application/x-tar")))]
async fn get_snapshot(
    user: User,
    Path((id, name)): Path<(SessionId, String)>,
    Query(Rank { rank }): Query<Rank>,
) -> Answer {
    download(user, Download::Snapshot { id, name, rank: rank.unwrap_or(0).into() }, "application/x-tar").await
}

/// Deletes a snapshot.
#[utoipa::path(delete, path = "/v1/sessions/{id}/snapshots/{name}", params(("id" = SessionId, Path), ("name" = String, Path)),
    responses((status = 200, description = "The session", body = Session)))]
async fn delete_snapshot(user: User, Path((id, name)): Path<(SessionId, String)>) -> Answer {
    user.call(Call::Snapshot { id, name, action: SnapshotAction::Delete }).await
}

/// Pauses the session, and resumes it with the snapshot as its workspace.
#[utoipa::path(post, path = "/v1/sessions/{id}/snapshots/{name}/restore", params(("id" = SessionId, Path), ("name" = String, Path)),
    responses((status = 200, description = "It is under way; a failure will show in `error`", body = Session)))]
async fn restore_snapshot(user: User, Path((id, name)): Path<(SessionId, String)>) -> Answer {
    user.call(Call::Snapshot { id, name, action: SnapshotAction::Restore }).await
}

/// Gives a session's evidence. For its owner and admins.
#[utoipa::path(get, path = "/v1/sessions/{id}/evidence", params(("id" = SessionId, Path)),
    responses((status = 200, description = "A tar archive", content_type = "application/x-tar")))]
async fn evidence(user: User, Path(id): Path<SessionId>) -> Answer {
    download(user, Download::Evidence { id }, "application/x-tar").await
}

/// Stores a new version of a template. For admins.
#[utoipa::path(post, path = "/v1/templates", request_body(content((Template = "application/json"), (Template = "application/yaml"))),
    responses((status = 201, description = "It is stored", body = TemplateEntry)))]
async fn apply_template(user: User, Text(text): Text) -> Answer {
    Ok((StatusCode::CREATED, Json(user.service.apply_template(&user.caller, text).await?)).into_response())
}

/// Lists the templates.
#[utoipa::path(get, path = "/v1/templates", responses((status = 200, description = "The current version of each", body = Page<TemplateEntry>)))]
async fn list_templates(user: User) -> Answer {
    user.call(Call::Templates).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Version {
    /// The default is the current one.
    version: Option<u32>,
}

/// Shows a template.
#[utoipa::path(get, path = "/v1/templates/{name}", params(("name" = String, Path), Version),
    responses((status = 200, description = "The template", body = TemplateEntry)))]
async fn show_template(user: User, Path(name): Path<String>, Query(Version { version }): Query<Version>) -> Answer {
    user.call(Call::Template { name, version }).await
}

/// Deletes a template. Sessions that have it keep it. For admins.
#[utoipa::path(delete, path = "/v1/templates/{name}", params(("name" = String, Path)),
    responses((status = 200, description = "Its last version", body = TemplateEntry)))]
async fn delete_template(user: User, Path(name): Path<String>) -> Answer {
    user.call(Call::DeleteTemplate { name }).await
}

/// Takes a CloudEvent, whole in the body or with its attributes in ce- headers. For admins and events.senders.
#[utoipa::path(post, path = "/v1/events",
    request_body(content((OutsideEvent = "application/cloudevents+json"), (Object = "application/json"))),
    responses((status = 200, description = "It has been taken, now or before", body = Session)))]
async fn post_event(user: User, headers: HeaderMap, Body(body): Body<Value>) -> Answer {
    user.service.check_sender(&user.caller)?;
    let attribute = |name| header(&headers, HeaderName::from_static(name)).map(String::from);
    let event = match attribute("ce-specversion") {
        None => serde_json::from_value(body)
            .map_err(|why| Problem::new(400, format_args!("that is no CloudEvent: {why}")))?,
        Some(specversion) => {
            let [id, source, kind] = ["ce-id", "ce-source", "ce-type"].map(|name| attribute(name).unwrap_or_default());
            OutsideEvent { specversion, id, source, kind, subject: attribute("ce-subject"), data: body }
        }
    };
    Ok(Json(user.service.announce(&user.caller, &event).await?).into_response())
}
