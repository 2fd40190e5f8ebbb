//! What is known of one call, and how it is shown.

use std::{
    net::IpAddr,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use http::{HeaderMap, Method};
use serde_json::{Value, json};

use super::{
    Handover,
    mask::{masked, masked_headers},
    waits::Wait,
};
use crate::{
    model::{Address, Lane, Outcome, ServiceName, SpiffeId},
    route::TraceContext,
};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Detail {
    Summary,
    Attempts,
    Headers,
}

pub struct Record {
    pub time: SystemTime,
    pub started: Instant,
    pub client: IpAddr,
    pub is_inbound: bool,
    /// The caller, over mutual TLS.
    pub peer: Option<SpiffeId>,
    pub handover: Option<Handover>,
    pub method: Method,
    /// As the caller sent it.
    pub target: String,
    pub service: Option<ServiceName>,
    pub route: Option<Arc<str>>,
    pub lane: Option<Lane>,
    /// The sidecar's own span, if the call is sampled, or else the caller's.
    pub trace: Option<TraceContext>,
    pub is_sampled: bool,
    /// How long after the start it reached each of [`STAGES`].
    pub stages: [Option<Duration>; STAGES.len()],
    /// How long it waited, for each of [`Wait::ALL`].
    pub waits: [Option<Duration>; Wait::ALL.len()],
    pub attempts: Vec<Attempt>,
    pub status: Option<u16>,
    pub outcome: Outcome,
    pub cause: Option<String>,
    /// Of the response's body.
    pub bytes: u64,
    /// The request's and the response's, while a tap listens.
    pub headers: Option<[HeaderMap; 2]>,
}

pub const STAGES: [&str; 4] = ["routed", "admitted", "answered", "ended"];

pub struct Attempt {
    pub endpoint: Address,
    pub time: Range<Instant>,
    pub outcome: Outcome,
    pub status: Option<u16>,
    pub is_rescue: bool,
    pub span: Option<u64>,
}

pub fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e3
}

impl Attempt {
    pub fn duration(&self) -> Duration {
        self.time.end.saturating_duration_since(self.time.start)
    }
}

impl Record {
    pub fn duration(&self) -> Duration {
        self.stages.into_iter().flatten().max().unwrap_or_default()
    }

    /// With the values in its query masked where they may be credentials.
    pub fn path(&self) -> String {
        masked(&self.target)
    }

    /// Each reason for which it waited, with the milliseconds.
    pub fn waited(&self) -> impl Iterator<Item = (&'static str, f64)> {
        let waits = Wait::ALL.into_iter().zip(self.waits);
        waits.filter_map(|(reason, time)| Some((reason.as_str(), millis(time?))))
    }

    pub fn attempts_json(&self) -> Value {
        let shown = |attempt: &Attempt| {
            without_nulls(json!({
                "endpoint": attempt.endpoint.to_string(),
                "outcome": attempt.outcome.as_str(),
                "status": attempt.status,
                "rescue": attempt.is_rescue.then_some(true),
                "ms": millis(attempt.duration()),
                "start_ms": millis(attempt.time.start.saturating_duration_since(self.started)),
            }))
        };
        self.attempts.iter().map(shown).collect()
    }

    pub fn to_json(&self, detail: Detail) -> Value {
        let answering = self.attempts.iter().rfind(|attempt| attempt.outcome != Outcome::Cancelled);
        let mut shown = json!({
            "time": humantime::format_rfc3339_millis(self.time).to_string(),
            "direction": if self.is_inbound { "inbound" } else { "outbound" },
            "client": self.client,
            "caller": self.peer.as_ref().map(SpiffeId::as_str),
            "method": self.method.as_str(),
            "path": self.path(),
            "service": self.service.as_ref().map(ServiceName::as_str),
            "route": self.route.as_deref(),
            "lane": self.lane.as_ref().map(|lane| format!("{lane:.128}")),
            "handover": self.handover.map(Handover::as_str),
            "trace_id": self.trace.as_ref().map(TraceContext::trace_hex),
            "endpoint": answering.or(self.attempts.last()).map(|attempt| attempt.endpoint.to_string()),
            "status": self.status,
            "outcome": self.outcome.as_str(),
            "cause": self.cause,
            "ms": millis(self.duration()),
            "waited": self.waited().next().map(|_| self.waited().collect::<Value>()),
            "bytes": self.bytes,
        });
        if detail >= Detail::Attempts {
            let stages = STAGES.into_iter().zip(self.stages);
            shown["stages"] = stages.filter_map(|(name, at)| Some((name, millis(at?)))).collect();
            shown["attempts"] = self.attempts_json();
        }
        if let (Detail::Headers, Some([request, response])) = (detail, &self.headers) {
            (shown["request_headers"], shown["response_headers"]) =
                (masked_headers(request), masked_headers(response));
        }
        without_nulls(shown)
    }
}

fn without_nulls(mut object: Value) -> Value {
    object.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| !value.is_null()));
    object
}

pub(super) fn count_dropped(sink: &'static str, records: usize) {
    metrics::counter!("outrigger_dropped_records_total", "sink" => sink).increment(records as u64);
}
