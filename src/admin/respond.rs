//! The forms of the answers.

use axum::response::{IntoResponse, Response};
use http::{StatusCode, header::CONTENT_TYPE};
use serde_json::Value;

use crate::observe::ProcessMetrics;

pub(super) fn pretty(value: &Value) -> Response {
    ([(CONTENT_TYPE, "application/json")], format!("{value:#}\n")).into_response()
}

pub(super) fn problem(code: StatusCode, mut body: Value) -> Response {
    body["status"] = code.as_u16().into();
    (code, [(CONTENT_TYPE, "application/problem+json")], format!("{body:#}\n")).into_response()
}

pub(super) fn exposition(text: String) -> Response {
    ([(CONTENT_TYPE, ProcessMetrics::CONTENT_TYPE)], text).into_response()
}
