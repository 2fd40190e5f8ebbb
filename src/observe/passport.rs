//! What became of each attempt at a call, for a caller that asks.

use std::{ops::Range, time::Instant};

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Serialize;

use crate::model::{Address, Outcome};

static DEBUG: HeaderName = HeaderName::from_static("x-outrigger-debug");

/// Empty, and free, unless the request has the debug header.
#[derive(Debug, Default)]
pub struct Passport(Option<Vec<AttemptNote>>);

#[derive(Debug, Serialize)]
struct AttemptNote {
    #[serde(skip)]
    started: Instant,
    endpoint: String,
    outcome: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<u16>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    rescue: bool,
    ms: f64,
}

impl Passport {
    pub fn for_request(headers: &HeaderMap) -> Self {
        Self(
            headers.get(&DEBUG).is_some_and(|value| value == "1" || value == "true").then(Vec::new),
        )
    }

    pub fn note(
        &mut self,
        endpoint: &Address,
        time: Range<Instant>,
        outcome: Outcome,
        status: Option<u16>,
        rescue: bool,
    ) {
        let Some(notes) = &mut self.0 else { return };
        notes.push(AttemptNote {
            started: time.start,
            endpoint: endpoint.to_string(),
            outcome: outcome.as_str(),
            status,
            rescue,
            ms: time.end.saturating_duration_since(time.start).as_micros() as f64 / 1e3,
        });
    }

    /// Adds the debug headers to the response of a call that began at `started`.
    pub fn stamp(self, headers: &mut HeaderMap, started: Instant) {
        let Some(mut notes) = self.0 else { return };
        notes.sort_by_key(|note| note.started);
        let mut timing = format!("outrigger;dur={:.3}", started.elapsed().as_secs_f64() * 1e3);
        for (note, number) in notes.iter().zip(1..) {
            timing += &format!(", attempt-{number};dur={:.3}", note.ms);
        }
        let attempts = serde_json::to_string(&notes).unwrap_or_default();
        if let (Ok(attempts), Ok(timing)) =
            (HeaderValue::try_from(attempts), HeaderValue::try_from(timing))
        {
            headers.insert("x-outrigger-attempts", attempts);
            headers.append("server-timing", timing);
        }
    }
}
