//! The web console: static files, compiled in, that use the JSON API. They hold no data, so they need no key.

use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use http::header::CONTENT_TYPE;
use serde_json::{Value, json};

use super::{Shared, Site};

macro_rules! files {
    ($($name:literal),* $(,)?) => { &[$((concat!("/console/", $name), include_str!($name))),*] };
}

const FILES: &[(&str, &str)] = files![
    "actions.js",
    "api.js",
    "app.js",
    "chart.js",
    "dom.js",
    "format.js",
    "frame.css",
    "icon.svg",
    "pages.js",
    "pages/audit.js",
    "pages/buckets.js",
    "pages/cartridge.js",
    "pages/keys.js",
    "pages/library.js",
    "pages/object.js",
    "pages/overview.js",
    "pages/peers.js",
    "pages/policies.js",
    "pages/queues.js",
    "parts.css",
    "parts.js",
    "sha256.js",
    "upkeep.js",
];

pub fn routes() -> Router<Arc<Shared>> {
    let files = FILES.iter().copied().chain([("/", include_str!("index.html"))]);
    files.fold(Router::new(), |router, (path, text)| {
        let kind = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        router.route(path, get(async move || ([(CONTENT_TYPE, kind)], text)))
    })
}

/// What does not change while the server runs.
pub async fn site(site: Site) -> Json<Value> {
    let virtual_libraries = site.config.libraries.iter().filter(|library| library.as_virtual().is_some());
    Json(json!({
        "node": site.config.node,
        "version": env!("CARGO_PKG_VERSION"),
        "virtual_libraries": virtual_libraries.map(|library| &library.name).collect::<Vec<_>>(),
    }))
}
