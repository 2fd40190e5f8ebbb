//! A control plane's HTTP port.

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::{RawQuery, Request, State},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::get,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::{StatusCode, header};

use super::{dashboard, exposition, pretty, problem, tap};
use crate::{control::plane::Hub, net::Peer, observe::ProcessMetrics, secrets::Secrets};

/// `logins` are `user:password` pairs, which then guard everything but the two probes.
pub fn control_routes(
    hub: Arc<Hub>,
    metrics: ProcessMetrics,
    registry: Router,
    logins: Option<Secrets>,
) -> Router {
    let has_login = logins.is_some();
    Router::new()
        .route("/sidecars", get(async |State(hub): State<Arc<Hub>>| pretty(&hub.sidecars())))
        .route("/rules", get(async |State(hub): State<Arc<Hub>>| pretty(&hub.rules_json())))
        .route(
            "/metrics",
            get(async move |State(hub): State<Arc<Hub>>| {
                exposition(hub.metrics() + &metrics.render())
            }),
        )
        .route(
            "/prometheus/targets",
            get(async |State(hub): State<Arc<Hub>>| pretty(&hub.scrape_targets())),
        )
        .route("/tap", get(move |hub, peer, query| tap(hub, peer, query, has_login)))
        .merge(dashboard::routes())
        .with_state(hub)
        .merge(registry)
        .layer(from_fn_with_state(logins, require_login))
        .route("/ready", get("ready\n"))
        .route("/live", get("live\n"))
}

/// It shows the whole fleet's paths and headers, which `--insecure` alone does not give away.
async fn tap(
    State(hub): State<Arc<Hub>>,
    Extension(Peer(peer)): Extension<Peer>,
    RawQuery(query): RawQuery,
    has_login: bool,
) -> Response {
    if !has_login && !peer.ip().to_canonical().is_loopback() {
        let detail = "without --http-auth, the control plane serves taps only to its own host";
        return problem(
            StatusCode::FORBIDDEN,
            serde_json::json!({"title": "denied", "detail": detail}),
        );
    }
    tap::respond(
        query.as_deref(),
        |_| hub.tap(query.clone().unwrap_or_default()),
        |tap| Box::pin(tap.calls.recv()),
    )
}

async fn require_login(
    State(logins): State<Option<Secrets>>,
    request: Request,
    next: Next,
) -> Response {
    let offered = request.headers().get(header::AUTHORIZATION).and_then(|value| {
        let (scheme, encoded) = value.to_str().ok()?.split_once(' ')?;
        BASE64_STANDARD.decode(encoded.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))
    });
    if logins.is_none_or(|logins| offered.is_some_and(|login| logins.accepts(&login))) {
        return next.run(request).await;
    }
    metrics::counter!("outrigger_control_refused_total").increment(1);
    let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="outrigger", charset="UTF-8""#)];
    (StatusCode::UNAUTHORIZED, challenge, "this needs the user and password of --http-auth\n")
        .into_response()
}
