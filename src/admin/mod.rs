//! The HTTP APIs of a sidecar and of a control plane.

mod control;
mod sidecar;

use axum::response::{IntoResponse, Response};
pub use control::control_routes;
use http::header::CONTENT_TYPE;
use serde_json::Value;
pub use sidecar::Sidecar;

use crate::observe::ProcessMetrics;

fn pretty(value: &Value) -> Response {
    ([(CONTENT_TYPE, "application/json")], format!("{value:#}\n")).into_response()
}

fn exposition(text: String) -> Response {
    ([(CONTENT_TYPE, ProcessMetrics::CONTENT_TYPE)], text).into_response()
}
