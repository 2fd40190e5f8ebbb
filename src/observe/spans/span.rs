//! The spans of one call's record.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::{model::Outcome, observe::record::Record, route::TraceContext};

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// A call that the app makes.
    Internal,
    Client,
    Server,
}

pub(super) struct Span {
    pub context: TraceContext,
    pub name: String,
    pub kind: Kind,
    /// Since 1970.
    pub start: Duration,
    pub duration: Duration,
    /// An object of texts, numbers and nulls.
    pub attributes: Value,
    pub error: Option<String>,
}

/// Attributes have the names of OpenTelemetry's conventions, where those have one.
pub(super) fn spans_of(record: &Record) -> Vec<Span> {
    let Some(context) = record.trace else { return Vec::new() };
    let since_1970 = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default();
    let error = |outcome: Outcome| outcome.is_error().then(|| outcome.as_str().to_owned());
    // Any other method is a caller's text, which must not name a span.
    let is_usual = ["GET", "HEAD", "POST", "PUT", "DELETE", "PATCH", "OPTIONS", "CONNECT", "TRACE"]
        .contains(&record.method.as_str());
    let method = if is_usual { record.method.as_str() } else { "HTTP" };
    let service = record.service.as_ref().map(|name| name.as_str());
    let call = Span {
        context,
        name: format!("{method} {}", service.unwrap_or("unknown_service")),
        kind: if record.is_inbound { Kind::Server } else { Kind::Internal },
        start: since_1970(record.time),
        duration: record.duration(),
        attributes: json!({
            "http.request.method": method,
            "url.path": record.path().split('?').next(),
            "http.response.status_code": record.status,
            "outrigger.service": service,
            "outrigger.route": record.route.as_deref(),
            "outrigger.lane": record.lane.as_ref().map(|lane| format!("{lane:.128}")),
            "outrigger.caller": record.peer.as_ref().map(|id| id.as_str()),
            "outrigger.handover": record.handover.map(|cause| cause.as_str()),
            "outrigger.outcome": record.outcome.as_str(),
        }),
        error: error(record.outcome).map(|word| record.cause.clone().unwrap_or(word)),
    };
    let attempts = record.attempts.iter().enumerate().map(|(number, attempt)| {
        let own = context.child();
        Span {
            context: TraceContext { span: attempt.span.unwrap_or(own.span), ..own },
            name: method.into(),
            kind: Kind::Client,
            start: since_1970(
                record.time + attempt.time.start.saturating_duration_since(record.started),
            ),
            duration: attempt.duration(),
            attributes: json!({
                "http.request.method": method,
                "http.request.resend_count": (number > 0).then_some(number),
                "http.response.status_code": attempt.status,
                "server.address": attempt.endpoint.host(),
                "server.port": attempt.endpoint.port(),
                "peer.service": service,
                "outrigger.outcome": attempt.outcome.as_str(),
            }),
            error: error(attempt.outcome),
        }
    });
    [call].into_iter().chain(attempts).collect()
}
