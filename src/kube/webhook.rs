//! The mutating admission webhook. Its configuration chooses the pods that it gets to see.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Bytes,
    extract::{DefaultBodyLimit, State},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::StatusCode;
use serde_json::{Value, json};

use super::inject::{Injector, Outcome, Skipped};

/// The API server's own limit on a request, and room for what it wraps that in.
const MAX_REVIEW_BYTES: usize = 7 << 20;

pub fn routes(injector: Injector) -> Router {
    Router::new()
        .route("/inject", post(review))
        .route("/", post(review))
        .route("/ready", get("ready\n"))
        .route("/live", get("live\n"))
        .layer(DefaultBodyLimit::max(MAX_REVIEW_BYTES))
        .with_state(Arc::new(injector))
}

async fn review(State(injector): State<Arc<Injector>>, body: Bytes) -> Response {
    let review: Value = serde_json::from_slice(&body).unwrap_or_default();
    let request = &review["request"];
    if review["kind"] != "AdmissionReview" || !request["uid"].is_string() {
        return (StatusCode::BAD_REQUEST, "send an AdmissionReview with a request\n")
            .into_response();
    }
    let mut response = json!({"uid": request["uid"], "allowed": true});
    // A pod's containers cannot change once it exists.
    let is_new_pod = request["kind"]["kind"] == "Pod"
        && request["operation"] == "CREATE"
        && request["subResource"].is_null();
    let (before, mut pod) = (&request["object"], request["object"].clone());
    let result = match is_new_pod.then(|| injector.inject(&mut pod, &[])) {
        None | Some(Ok(Outcome::Skipped(Skipped::AsAsked(_)))) => "skipped",
        Some(Ok(Outcome::Skipped(Skipped::Unfit(reason)))) => {
            response["warnings"] = json!([format!("the pod gets no sidecar: {reason}")]);
            "skipped"
        }
        Some(Err(problem)) => {
            response["allowed"] = false.into();
            response["status"] = json!({"code": 400, "message": problem.to_string()});
            "refused"
        }
        Some(Ok(Outcome::Injected(warnings))) => {
            if !warnings.is_empty() {
                response["warnings"] = warnings.into();
            }
            let patch = json!(json_patch::diff(before, &pod)).to_string();
            response["patchType"] = "JSONPatch".into();
            response["patch"] = BASE64_STANDARD.encode(patch).into();
            "injected"
        }
    };
    let name = before["metadata"]["name"].as_str().or(before["metadata"]["generateName"].as_str());
    tracing::info!(namespace = request["namespace"].as_str(), name, result, "reviewed a pod");
    metrics::counter!("outrigger_injections_total", "result" => result).increment(1);
    Json(json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response})).into_response()
}
