//! A sidecar's HTTP API, and the read-only part of it that other hosts may see.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Path, State},
    response::{IntoResponse, Response},
    routing::get,
};
use http::{StatusCode, header::CONTENT_TYPE};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::{exposition, pretty};
use crate::{
    catalog::{Catalog, view},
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
        Router::new()
            .route(
                "/services",
                get(async |State(s): State<Self>| pretty(&view::services(&s.catalog.snapshot()))),
            )
            .route("/services/{name}", get(service))
            .route("/hosts/{name}", get(hosts))
            .route("/rules", get(async |State(s): State<Self>| pretty(&view::rules(&s.catalog))))
            .with_state(self.clone())
            .merge(self.status_routes())
    }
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

async fn service(State(sidecar): State<Sidecar>, Path(name): Path<String>) -> Response {
    let service = sidecar.catalog.look_at(&ServiceName::fold(&name)).await;
    service.map_or_else(|| unknown(&name), |service| pretty(&view::service(&service)))
}

/// An unknown name has no hosts, as in Spring Cloud Sidecar.
async fn hosts(State(sidecar): State<Sidecar>, Path(name): Path<String>) -> Response {
    let service = sidecar.catalog.look_at(&ServiceName::fold(&name)).await;
    pretty(&service.map_or(json!([]), |service| view::hosts(&service)))
}

fn unknown(name: &str) -> Response {
    let problem = json!({"title": "unknown_service", "status": 404, "service": name});
    let headers = [(CONTENT_TYPE, "application/problem+json")];
    (StatusCode::NOT_FOUND, headers, format!("{problem:#}\n")).into_response()
}
