//! The app's settings. They are secrets, so only this host gets them.

use std::net::SocketAddr;

use axum::{
    Extension, Router,
    extract::State,
    response::Response,
    routing::{get, post},
};
use http::{HeaderValue, StatusCode, header::CACHE_CONTROL};
use serde_json::{Value, json};

use super::{Sidecar, pretty, problem};
use crate::{
    net::Peer,
    remote_config::{AppConfig, some_of},
};

pub fn routes() -> Router<Sidecar> {
    Router::new().route("/app-config", get(settings)).route("/app-config/refresh", post(refresh))
}

async fn settings(
    State(sidecar): State<Sidecar>,
    Extension(Peer(peer)): Extension<Peer>,
) -> Response {
    let config = match admitted(sidecar.app_config.as_ref(), peer) {
        Ok(config) => config,
        Err((code, title, detail)) => return failure(code, title, detail),
    };
    let facts = config.until(|facts| facts.has_tried).await;
    let Some(settings) = facts.settings else {
        let detail = facts.error.unwrap_or_default();
        return failure(StatusCode::SERVICE_UNAVAILABLE, "no_app_config_yet", &detail);
    };
    let mut response = pretty(&json!(settings.values));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

async fn refresh(
    State(sidecar): State<Sidecar>,
    Extension(Peer(peer)): Extension<Peer>,
) -> Response {
    match admitted(sidecar.app_config.as_ref(), peer) {
        Ok(config) => match config.refresh().await {
            Ok(changed) => pretty(&json!({"changed": changed})),
            Err(detail) => failure(StatusCode::BAD_GATEWAY, "refresh_failed", &detail),
        },
        Err((code, title, detail)) => failure(code, title, detail),
    }
}

fn admitted(
    config: Option<&AppConfig>,
    peer: SocketAddr,
) -> Result<&AppConfig, (StatusCode, &'static str, &'static str)> {
    if !peer.ip().to_canonical().is_loopback() {
        let detail = "the app's settings are served only on loopback; use --app-config-out";
        return Err((StatusCode::FORBIDDEN, "denied", detail));
    }
    let detail = "give --app-config, or a Spring file that imports remote settings";
    config.ok_or((StatusCode::NOT_FOUND, "no_app_config", detail))
}

fn failure(code: StatusCode, title: &str, detail: &str) -> Response {
    problem(code, json!({"title": title, "detail": detail}))
}

/// For `/status`, with no value in it.
pub fn show(config: &AppConfig) -> Value {
    let facts = config.facts.borrow();
    let settings = facts.settings.as_ref();
    json!({
        "sources": facts.sources,
        "keys": settings.map(|settings| settings.values.len()),
        "age_seconds": facts.confirmed.map(|when| when.elapsed().as_secs()),
        "error": facts.error,
        "needs_restart": facts.needs_restart,
        "unresolved": some_of(settings.into_iter().flat_map(|settings| &settings.unresolved)),
        "encrypted": some_of(settings.into_iter().flat_map(|settings| &settings.encrypted)),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_caller_on_loopback_gets_past_the_guard() {
        let code = |peer: &str| super::admitted(None, peer.parse().unwrap()).err().unwrap().0;
        assert_eq!(["10.0.0.7:1", "[::ffff:10.0.0.7]:1", "[fd00::1]:1"].map(code), [403; 3]);
        assert_eq!(["127.0.0.1:1", "[::ffff:127.0.0.1]:1", "[::1]:1"].map(code), [404; 3]);
    }
}
