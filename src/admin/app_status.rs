//! Reading and setting the app's status: `/service-registry`, `/drain` and `/quit`.

use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, RawQuery, State},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use http::StatusCode;
use serde_json::{Value, json};

use super::{Sidecar, pretty, problem};
use crate::{lifecycle::Facts, model::Status};

const MAX_BODY_BYTES: usize = 4096;

pub fn routes() -> Router<Sidecar> {
    let registry = get(async |State(s): State<Sidecar>| pretty(&shown(&s).await)).post(set);
    Router::new()
        .route("/service-registry", registry)
        .route(
            "/drain",
            post(async |State(s): State<Sidecar>| hold(&s, Status::OutOfService).await),
        )
        .route("/quit", post(quit))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
}

async fn shown(sidecar: &Sidecar) -> Value {
    show(sidecar.app_status.refreshed().await)
}

/// The first two keys are those of Spring's endpoint.
pub fn show(facts: Facts) -> Value {
    let status_override = facts.places.iter().find_map(|place| place.listed?.status_override);
    let places = facts.places.iter().map(|place| {
        let shown =
            json!({"status": place.listed.map(|listed| listed.status), "error": place.error});
        (place.back_end.as_str(), shown)
    });
    let registration = facts.registration.as_ref().filter(|_| !facts.places.is_empty());
    json!({
        "status": facts.effective(),
        "overriddenStatus": status_override.unwrap_or(Status::Unknown),
        "instanceId": registration.map(|app| &app.id),
        "health": facts.health(),
        "held": facts.hold,
        "registered": facts.places.iter().any(|place| place.listed.is_some()),
        "error": facts.error(),
        "registries": places.collect::<Value>(),
    })
}

/// Takes the status wherever some release of Spring does: in the query, in JSON, or as the body.
async fn set(State(sidecar): State<Sidecar>, RawQuery(query): RawQuery, body: Bytes) -> Response {
    let field = |form: &[u8]| {
        let mut pairs = url::form_urlencoded::parse(form);
        pairs.find(|(key, _)| key == "status").map(|(_, value)| value.into_owned())
    };
    let json: Value = serde_json::from_slice(&body).unwrap_or_default();
    let word = field(query.unwrap_or_default().as_bytes())
        .or(json["status"].as_str().or(json.as_str()).map(String::from))
        .or(field(&body))
        .unwrap_or_else(|| String::from_utf8_lossy(&body).into());
    let status = match word.trim().to_ascii_uppercase().as_str() {
        "CANCEL_OVERRIDE" => Some(Status::Up),
        word => Status::parse(word).filter(|status| *status != Status::Unknown),
    };
    match status {
        Some(status) => hold(&sidecar, status).await,
        None => {
            let detail =
                r#"send {"status": …} with UP, OUT_OF_SERVICE, DOWN, STARTING or CANCEL_OVERRIDE"#;
            problem(StatusCode::BAD_REQUEST, json!({"title": "bad_request", "detail": detail}))
        }
    }
}

/// 202 means that the registry has yet to hear of it.
async fn hold(sidecar: &Sidecar, status: Status) -> Response {
    tracing::info!(%status, "an operator has set the status");
    sidecar.app_status.hold(status);
    let shown = shown(sidecar).await;
    let code = if shown["error"].is_null() { StatusCode::OK } else { StatusCode::ACCEPTED };
    (code, pretty(&shown)).into_response()
}

async fn quit(State(sidecar): State<Sidecar>) -> &'static str {
    sidecar.quit.cancel();
    "stopping\n"
}
