//! The record that travels with a call, while anyone wants it.

use std::{
    sync::Arc,
    time::{Instant, SystemTime},
};

use http::{HeaderMap, HeaderName, HeaderValue, Response};

use super::{
    Attempt, Handover, Observers,
    record::{Record, STAGES, millis},
    waits::Wait,
};
use crate::{
    model::{Category, GrpcStatus, Lane, Outcome, ServiceName, SpiffeId},
    route::{Facts, TraceContext},
};

static DEBUG: HeaderName = HeaderName::from_static("x-outrigger-debug");

/// Empty, and free, unless the request has the debug header or there is an observer. Dropping it
/// ends the call, so one whose caller leaves is seen too.
#[derive(Default)]
pub struct Passport(Option<Box<Filled>>);

struct Filled {
    record: Record,
    is_debugged: bool,
    observers: Arc<Observers>,
}

/// Adds the time until it is dropped to a call's waits.
pub struct Stopwatch<'a> {
    passport: &'a mut Passport,
    reason: Wait,
    since: Instant,
}

#[derive(Clone, Copy)]
pub enum Direction<'a> {
    Outbound,
    /// With the caller's identity, if it has one.
    Inbound(Option<&'a SpiffeId>),
}

/// In the order of [`STAGES`].
#[derive(Clone, Copy)]
pub enum Stage {
    Routed,
    Admitted,
    Answered,
    Ended,
}

/// An extension of a response that is one of the sidecar's own errors.
#[derive(Clone)]
pub struct Verdict {
    pub category: Category,
    pub cause: String,
}

/// As far as its head tells.
pub fn outcome_of<B>(response: &Response<B>) -> Outcome {
    let own = response.extensions().get().map(|Verdict { category, .. }| Outcome::Error(*category));
    let grpc = || GrpcStatus::of(response.headers()).map(GrpcStatus::outcome);
    own.or_else(grpc).unwrap_or(Outcome::of_status(response.status()))
}

impl Passport {
    pub fn issue(
        observers: &Arc<Observers>,
        facts: &Facts<'_>,
        direction: Direction<'_>,
        started: Instant,
    ) -> Self {
        let (is_inbound, peer) = match direction {
            Direction::Outbound => (false, None),
            Direction::Inbound(peer) => (true, peer),
        };
        let is_debugged = !is_inbound
            && facts.headers.get(&DEBUG).is_some_and(|value| value == "1" || value == "true");
        let (span, is_tapped) = (observers.sample(facts.headers), observers.is_tapped());
        if !is_debugged && !is_tapped && span.is_none() && !observers.logs_calls() {
            return Self(None);
        }
        let record = Record {
            time: SystemTime::now(),
            started,
            client: facts.client,
            is_inbound,
            peer: peer.cloned(),
            handover: None,
            method: facts.method.clone(),
            target: facts.target.as_str().chars().take(super::mask::MAX_BYTES).collect(),
            service: None,
            route: None,
            lane: None,
            trace: span.or_else(|| TraceContext::of(facts.headers)),
            is_sampled: span.is_some(),
            stages: Default::default(),
            waits: Default::default(),
            attempts: Vec::new(),
            status: None,
            outcome: Outcome::Cancelled,
            cause: None,
            bytes: 0,
            headers: is_tapped.then(|| [facts.headers.clone(), HeaderMap::new()]),
        };
        Self(Some(Box::new(Filled { record, is_debugged, observers: Arc::clone(observers) })))
    }

    pub fn is_blank(&self) -> bool {
        self.0.is_none()
    }

    fn edit(&mut self, change: impl FnOnce(&mut Record)) {
        if let Some(filled) = &mut self.0 {
            change(&mut filled.record);
        }
    }

    pub fn reach(&mut self, stage: Stage) {
        self.edit(|record| {
            record.stages[stage as usize].get_or_insert(record.started.elapsed());
        });
    }

    pub fn routed(&mut self, service: &ServiceName, route: Option<&Arc<str>>, lane: Option<&Lane>) {
        self.edit(|record| {
            (record.service, record.route, record.lane) =
                (Some(service.clone()), route.cloned(), lane.cloned())
        });
        self.reach(Stage::Routed);
    }

    pub fn handed_over(&mut self, cause: Handover) {
        self.edit(|record| record.handover = Some(cause));
    }

    pub fn begin_wait(&mut self, reason: Wait) -> Stopwatch<'_> {
        Stopwatch { passport: self, reason, since: Instant::now() }
    }

    /// For an attempt, if the call is sampled.
    pub fn new_span(&self) -> Option<Box<TraceContext>> {
        let record = &self.0.as_ref()?.record;
        Some(record.trace.filter(|_| record.is_sampled)?.child().into())
    }

    pub fn attempted(&mut self, attempt: impl FnOnce() -> Attempt) {
        self.edit(|record| {
            record.attempts.push(attempt());
            record.attempts.sort_by_key(|attempt| attempt.time.start);
        });
    }

    /// Notes the response's head, and adds the debug headers if they were asked for.
    pub fn answered<B>(&mut self, response: &mut Response<B>) {
        self.reach(Stage::Answered);
        let Some(Filled { record, is_debugged, .. }) = self.0.as_deref_mut() else { return };
        (record.status, record.outcome) = (Some(response.status().as_u16()), outcome_of(response));
        record.cause = response.extensions().get().map(|Verdict { cause, .. }| cause.clone());
        record.headers.iter_mut().for_each(|[_, headers]| *headers = response.headers().clone());
        if *is_debugged {
            stamp(record, response.headers_mut());
        }
    }

    pub fn sent(&mut self, bytes: usize) {
        self.edit(|record| record.bytes += bytes as u64);
    }

    /// The end of the body says otherwise than the head did.
    pub fn revise(&mut self, outcome: Outcome, cause: Option<String>) {
        self.edit(|record| (record.outcome, record.cause) = (outcome, cause));
    }
}

impl Stopwatch<'_> {
    pub fn passport(&mut self) -> &mut Passport {
        self.passport
    }
}

impl Drop for Stopwatch<'_> {
    fn drop(&mut self) {
        let Self { reason, since, .. } = *self;
        self.passport.edit(|record| {
            // The attempt that got through was no part of the wait.
            let mut starts = record.attempts.iter().map(|attempt| attempt.time.start);
            let until = starts.find(|start| *start > since).unwrap_or_else(Instant::now);
            *record.waits[reason as usize].get_or_insert_default() += until - since;
        });
    }
}

impl Drop for Passport {
    fn drop(&mut self) {
        self.reach(Stage::Ended);
        if let Some(filled) = self.0.take() {
            filled.observers.take(filled.record.into());
        }
    }
}

fn stamp(record: &Record, headers: &mut HeaderMap) {
    let mut timing = format!("outrigger;dur={:.3}", millis(record.duration()));
    for (attempt, number) in record.attempts.iter().zip(1..) {
        timing += &format!(", attempt-{number};dur={:.3}", millis(attempt.duration()));
    }
    for (name, at) in STAGES.into_iter().zip(record.stages).take(Stage::Answered as usize) {
        timing.extend(at.map(|at| format!(", {name};dur={:.3}", millis(at))));
    }
    timing.extend(record.waited().map(|(reason, ms)| format!(", wait-{reason};dur={ms:.3}")));
    if let (Ok(attempts), Ok(timing)) =
        (HeaderValue::try_from(record.attempts_json().to_string()), HeaderValue::try_from(timing))
    {
        headers.insert("x-outrigger-attempts", attempts);
        headers.append("server-timing", timing);
    }
}
