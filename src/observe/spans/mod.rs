//! Spans for sampled calls and their attempts, sent to a collector in batches.

mod otlp;
mod zipkin;

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use http::{HeaderMap, HeaderValue, Method, header::CONTENT_TYPE};
use prost::Message;
use serde_json::{Value, json};
use tokio::sync::{Notify, mpsc};

use super::{observers::count_dropped, record::Record};
use crate::{
    model::Outcome,
    net::{Fetch, WebUrl},
    route::{self, TraceContext},
};

const QUEUE: usize = 4096;
const BATCH: usize = 256;
/// How long a batch that is not full waits for more.
const GATHER: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(5);

pub enum Collector {
    OtlpHttp,
    OtlpGrpc,
    Zipkin,
}

pub struct Exporter {
    pub collector: Collector,
    pub url: WebUrl,
    pub headers: HeaderMap,
    /// The name that the spans go under.
    pub service: String,
}

pub struct Spans {
    /// For calls on which no tracer has decided.
    chance: f64,
    queue: mpsc::Sender<Arc<Record>>,
    progress: Arc<Progress>,
}

#[derive(Default)]
struct Progress {
    unsent: AtomicUsize,
    hurry: Notify,
}

#[derive(Clone, Copy)]
enum Kind {
    /// A call that the app makes.
    Internal,
    Client,
    Server,
}

struct Span {
    context: TraceContext,
    name: String,
    kind: Kind,
    /// Since 1970.
    start: Duration,
    duration: Duration,
    /// An object of texts, numbers and nulls.
    attributes: Value,
    error: Option<String>,
}

impl Spans {
    pub fn start(exporter: Exporter, chance: f64) -> Self {
        let ((queue, records), progress) = (mpsc::channel(QUEUE), Arc::default());
        tokio::spawn(exporter.run(records, Arc::clone(&progress)));
        Self { chance, queue, progress }
    }

    /// The call's own span, if it is to have one.
    pub(super) fn sample(&self, headers: &HeaderMap) -> Option<TraceContext> {
        let is_sampled =
            route::is_sampled(headers).unwrap_or_else(|| fastrand::f64() < self.chance);
        is_sampled.then(|| {
            TraceContext::of(headers).map_or_else(TraceContext::root, |caller| caller.child())
        })
    }

    pub(super) fn offer(&self, record: Arc<Record>) {
        let Ok(place) = self.queue.try_reserve() else { return count_dropped("traces", 1) };
        if self.progress.unsent.fetch_add(1, Relaxed) == BATCH {
            self.progress.hurry.notify_one();
        }
        place.send(record);
    }

    /// Ends the wait for a full batch, and returns whether anything is still to go out.
    pub(super) fn hurry(&self) -> bool {
        self.progress.hurry.notify_one();
        self.progress.unsent.load(Relaxed) > 0
    }
}

impl Exporter {
    async fn run(self, mut records: mpsc::Receiver<Arc<Record>>, progress: Arc<Progress>) {
        while let Some(first) = records.recv().await {
            if records.len() < BATCH {
                let _ = tokio::time::timeout(GATHER, progress.hurry.notified()).await;
            }
            let more = std::iter::from_fn(|| records.try_recv().ok());
            let batch: Vec<_> = [first].into_iter().chain(more).take(BATCH).collect();
            if let Err(error) =
                self.send(batch.iter().flat_map(|record| spans_of(record)).collect()).await
            {
                count_dropped("traces", batch.len());
                if crate::log_limit::is_due("traces") {
                    tracing::warn!(collector = %self.url, error, "cannot send spans");
                }
            }
            progress.unsent.fetch_sub(batch.len(), Relaxed);
        }
    }

    async fn send(&self, spans: Vec<Span>) -> Result<(), String> {
        let (body, kind, usual_path) = match self.collector {
            Collector::OtlpGrpc => return otlp::send_by_grpc(self, spans).await,
            Collector::OtlpHttp => (
                otlp::request(&self.service, spans).encode_to_vec(),
                "application/x-protobuf",
                "/v1/traces",
            ),
            Collector::Zipkin => (
                zipkin::list(&self.service, spans).to_string().into(),
                "application/json",
                "/api/v2/spans",
            ),
        };
        let (mut url, mut headers) = (self.url.clone(), self.headers.clone());
        if url.path == "/" {
            url.path = usual_path.into();
        }
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        let fetch = Fetch {
            method: Method::POST,
            json: Some(body.into()),
            headers,
            ..Fetch::get(&url, PATIENCE, 1 << 16)
        };
        match fetch.send().await.map_err(|error| error.to_string())?.status {
            status if status.is_success() => Ok(()),
            status => Err(format!("it answered {status}")),
        }
    }
}

/// Attributes have the names of OpenTelemetry's conventions, where those have one.
fn spans_of(record: &Record) -> Vec<Span> {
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
        kind: if record.peer.is_some() { Kind::Server } else { Kind::Internal },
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
