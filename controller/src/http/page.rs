//! Serves the page, whose files are embedded in the binary.

use axum::Router;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, IF_NONE_MATCH, REFERRER_POLICY};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use berth_proto::ids;

use super::extract::header;

/// Nothing inline, nothing from another origin, and no string ever read as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! embed {
    ($($path:literal,)*) => { &[$(($path, include_str!(concat!("../../../web/", $path))),)*] };
}

const FILES: &[(&str, &str)] = embed![
    "icon.svg",
    "index.html",
    "style.css",
    "src/api.js",
    "src/dom.js",
    "src/form.js",
    "src/link.js",
    "src/main.js",
    "src/nodes.js",
    "src/panes.js",
    "src/session.js",
    "src/sessions.js",
    "src/styles.js",
    "src/terminal.js",
    "src/theme.js",
    "src/words.js",
    "vendor/addon-fit.LICENSE",
    "vendor/addon-fit.mjs",
    "vendor/xterm.LICENSE",
    "vendor/xterm.css",
    "vendor/xterm.mjs",
];

fn media_type(path: &str) -> &'static str {
    match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js" | "mjs") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    }
}

/// A browser asks each time whether its copy is still right, so an upgrade never mixes old files with new.
fn serve(path: &str, text: &'static str, tag: &str, request: &HeaderMap) -> Response {
    let headers = [
        (CONTENT_TYPE, media_type(path)),
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-cache"),
        (ETAG, tag),
    ];
    if header(request, IF_NONE_MATCH) == Some(tag) {
        (StatusCode::NOT_MODIFIED, headers).into_response()
    } else {
        (headers, text).into_response()
    }
}

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().fold(Router::new(), |router, &(path, text)| {
        let tag = format!("\"{}\"", ids::hex(&ids::sha256(text.as_bytes())[..12]));
        let route = format!("/{}", path.trim_end_matches("index.html"));
        router.route(&route, get(async move |request: HeaderMap| serve(path, text, &tag, &request)))
    })
}
