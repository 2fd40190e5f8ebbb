//! The local HTTP API, and the read-only part of it that other hosts may see.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Path, State},
    response::{IntoResponse, Response},
    routing::get,
};
use http::{StatusCode, header::CONTENT_TYPE};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::{
    catalog::{Catalog, Service, view},
    model::ServiceName,
    observe::ProcessMetrics,
};

#[derive(Clone)]
pub struct Sidecar {
    pub catalog: Arc<Catalog>,
    pub metrics: ProcessMetrics,
    pub draining: CancellationToken,
}

impl Sidecar {
    pub fn status_routes(&self) -> Router {
        Router::new()
            .route("/metrics", get(metrics))
            .route("/ready", get(ready))
            .route("/live", get("live\n"))
            .with_state(self.clone())
    }

    pub fn admin_routes(&self) -> Router {
        let of = |show: fn(&Service) -> Value| {
            get(move |State(sidecar): State<Self>, Path(name): Path<String>| async move {
                match sidecar.catalog.snapshot().peek(&ServiceName::fold(&name)) {
                    Some(service) => pretty(&show(&service)),
                    None => unknown(&name),
                }
            })
        };
        Router::new()
            .route(
                "/services",
                get(async |State(s): State<Self>| pretty(&view::services(&s.catalog.snapshot()))),
            )
            .route("/services/{name}", of(view::service))
            .route("/hosts/{name}", get(hosts))
            .route("/rules", get(async |State(s): State<Self>| pretty(&view::rules(&s.catalog))))
            .with_state(self.clone())
            .merge(self.status_routes())
    }
}

/// A control plane's own.
pub fn control_routes(metrics: ProcessMetrics) -> Router {
    Router::new()
        .route("/metrics", get(async move || exposition(metrics.render())))
        .route("/ready", get("ready\n"))
        .route("/live", get("live\n"))
}

async fn metrics(State(sidecar): State<Sidecar>) -> Response {
    exposition(view::metrics(&sidecar.catalog.snapshot()) + &sidecar.metrics.render())
}

/// It does not wait for the app, since an app may be made to wait for it.
async fn ready(State(sidecar): State<Sidecar>) -> (StatusCode, &'static str) {
    if sidecar.draining.is_cancelled() {
        (StatusCode::SERVICE_UNAVAILABLE, "draining\n")
    } else if sidecar.catalog.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "waiting for the registry or the control plane\n")
    }
}

/// An unknown name has no hosts, as in Spring Cloud Sidecar.
async fn hosts(State(sidecar): State<Sidecar>, Path(name): Path<String>) -> Response {
    let service = sidecar.catalog.snapshot().peek(&ServiceName::fold(&name));
    pretty(&service.map_or(json!([]), |service| view::hosts(&service)))
}

fn unknown(name: &str) -> Response {
    let problem = json!({"title": "unknown_service", "status": 404, "service": name});
    let headers = [(CONTENT_TYPE, "application/problem+json")];
    (StatusCode::NOT_FOUND, headers, format!("{problem:#}\n")).into_response()
}

fn pretty(value: &Value) -> Response {
    ([(CONTENT_TYPE, "application/json")], format!("{value:#}\n")).into_response()
}

fn exposition(text: String) -> Response {
    ([(CONTENT_TYPE, ProcessMetrics::CONTENT_TYPE)], text).into_response()
}
