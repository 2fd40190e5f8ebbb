//! One request to one instance, as far as the response's headers.

use std::{
    error::Error,
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll},
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use super::{
    call::Call,
    pool::{Http1, Pool, StreamHold, poll_once},
};
use crate::{
    catalog::{Endpoint, Target},
    model::{Category, GrpcStatus, Outcome, cause_of},
    net::DialError,
    resilience::{
        Unreached,
        retry::{self, Setback},
    },
    route::TraceContext,
};

/// How long an upload may go on after the instance has finished a successful response.
const UPLOAD_AFTER_RESPONSE: Duration = Duration::from_secs(60);
/// Of an unwanted body, this many frames that have already arrived are read to save its connection.
const DISCARDED_FRAMES: usize = 4;

pub struct Answer {
    pub response: Response<Incoming>,
    pub link: Link,
}

/// What a response's body arrives over. Dropping it cancels the call at the instance.
pub enum Link {
    Http1(Box<Http1>),
    /// An HTTP/1 connection in a task of its own.
    Detached(AbortOnDropHandle<()>),
    Http2 {
        _hold: StreamHold,
    },
}

pub struct Failure {
    pub category: Category,
    pub setback: Setback,
    pub cause: String,
    /// Set if waiting for the instance may cure it.
    pub unreached: Option<Unreached>,
}

impl From<DialError> for Failure {
    fn from(error: DialError) -> Self {
        let unreached = match error {
            DialError::Resolve(_) | DialError::Connect(_) => Some(Unreached::Away),
            DialError::Timeout(_) => Some(Unreached::SlowToAccept),
            DialError::Tls(_) | DialError::NoDescriptor => None,
        };
        Self {
            category: error.category(),
            setback: Setback::NotSent,
            cause: error.to_string(),
            unreached,
        }
    }
}

impl Failure {
    fn reset(setback: Setback, error: &dyn Error) -> Self {
        let cause = cause_of(error);
        // In TLS 1.3 a server refuses our certificate only after the handshake seems done. h2 keeps
        // nothing of that error but its text.
        let alert = cause.split_once("received fatal alert: ").map_or("", |(_, alert)| alert);
        if ["UnknownCA", "Certificate", "BadCertificate", "DecryptError"]
            .iter()
            .any(|name| alert.starts_with(name))
        {
            return DialError::Tls(format!("it refused this sidecar's certificate: {alert}"))
                .into();
        }
        let unreached = (setback == Setback::NotSent).then_some(Unreached::Away);
        Self { category: Category::UpstreamReset, setback, cause, unreached }
    }
}

pub async fn http1(
    pool: &Pool,
    target: &Target,
    endpoint: &Endpoint,
    call: &Call,
    span: Option<Box<TraceContext>>,
    now: Instant,
) -> Result<Answer, Failure> {
    let rule = &target.policy.retry;
    let repeatable =
        rule.attempts > 1 && call.upload.is_none() && retry::is_idempotent(rule, &call.method);
    loop {
        let (mut connection, idled) = match pool.take(endpoint, repeatable, now) {
            Some((connection, age)) => (connection, Some(age)),
            None => (Box::pin(Http1::connect(target, endpoint)).await?, None),
        };
        let sent_before = call.was_sent.replace(true);
        let mut request = call.to_http1(endpoint, &target.policy);
        span.iter().for_each(|span| span.write(request.headers_mut()));
        let mut response = pin!(connection.sender.try_send_request(request));
        let result = poll_fn(|cx| {
            let _ = connection.poll_drive(cx);
            poll_once(response.as_mut())
        });
        let error = match result.await {
            Ok(response)
                if response.status() == StatusCode::SWITCHING_PROTOCOLS
                    && call.upgrade.is_none() =>
            {
                let cause = "it switched protocols unasked".into();
                return Err(Failure {
                    category: Category::UpstreamReset,
                    setback: Setback::Unanswered,
                    cause,
                    unreached: None,
                });
            }
            Ok(response) => return Ok(Answer { response, link: Link::Http1(connection) }),
            Err(error) => error,
        };
        if let Some(age) = idled.filter(|_| !error.error().is_user() && !error.error().is_parse()) {
            pool.note_stale(endpoint, age, now);
        }
        if error.message().is_none() {
            return Err(Failure::reset(Setback::Unanswered, error.error()));
        }
        call.was_sent.set(sent_before);
        // A pooled connection that closed before the request left is nobody's failure.
        if idled.is_none() {
            return Err(Failure::reset(Setback::NotSent, error.error()));
        }
    }
}

pub async fn http2(
    pool: &Pool,
    target: &Target,
    endpoint: &Endpoint,
    call: &Call,
    span: Option<Box<TraceContext>>,
    now: Instant,
) -> Result<Answer, Failure> {
    let mut redone = false;
    loop {
        let mut hold = pool.stream(endpoint, now);
        let mut sender = hold.sender(target, endpoint).await?;
        let request = call.to_http2(endpoint, &target.policy);
        let mut request = request.map_err(|error| Failure::reset(Setback::NotSent, &error))?;
        span.iter().for_each(|span| span.write(request.headers_mut()));
        let sent_before = call.was_sent.replace(true);
        let error = match sender.try_send_request(request).await {
            Ok(response) => {
                hold.answered();
                return Ok(Answer { response, link: Link::Http2 { _hold: hold } });
            }
            Err(error) => error,
        };
        if error.message().is_none() && !was_turned_away(error.error()) {
            return Err(Failure::reset(Setback::Unanswered, error.error()));
        }
        call.was_sent.set(sent_before);
        hold.retire_channel();
        // Servers renew their connections this way, so once is nobody's failure.
        if std::mem::replace(&mut redone, true) || !call.is_replayable() {
            return Err(Failure::reset(Setback::NotSent, error.error()));
        }
    }
}

/// Whether the server promised that it did nothing with the stream (RFC 9113, section 8.7).
fn was_turned_away(error: &hyper::Error) -> bool {
    let h2 = error.source().and_then(|source| source.downcast_ref::<h2::Error>());
    h2.filter(|error| error.is_remote()).is_some_and(|error| match error.reason() {
        Some(h2::Reason::REFUSED_STREAM) => error.is_reset(),
        Some(h2::Reason::NO_ERROR) => error.is_go_away(),
        _ => false,
    })
}

impl Answer {
    /// How the headers say that it went.
    pub fn outcome(&self, call: &Call) -> Outcome {
        match self.setback(call) {
            Setback::Grpc(status) => status.outcome(),
            _ => Outcome::of_status(self.response.status()),
        }
    }

    /// The answer as a reason to try again, which for most answers it is not.
    pub fn setback(&self, call: &Call) -> Setback {
        let grpc = call.is_grpc.then(|| GrpcStatus::of(self.response.headers())).flatten();
        grpc.map_or(Setback::Status(self.response.status()), Setback::Grpc)
    }
}

impl Link {
    pub fn poll_frame(
        &mut self,
        body: &mut Incoming,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Self::Http1(connection) = self else { return Pin::new(body).poll_frame(cx) };
        match poll_once(body.frame()) {
            Poll::Pending => {
                let _ = connection.poll_drive(cx);
                poll_once(body.frame())
            }
            ready => ready,
        }
    }

    /// Lets the connection move without its response being read: an upload must not wait for that.
    pub fn detach(self) -> Self {
        let Self::Http1(connection) = self else { return self };
        Self::Detached(AbortOnDropHandle::new(spawn_local(connection.finish())))
    }

    /// After a response that was read to its end.
    pub fn release(self, pool: &Pool, endpoint: &Endpoint, finish_upload: bool, now: Instant) {
        match self {
            Self::Http1(mut connection) => {
                let is_reusable = connection.sender.is_ready() || connection.is_ready();
                if is_reusable {
                    pool.put(endpoint, connection, now);
                }
            }
            Self::Detached(task) if finish_upload => {
                spawn_local(tokio::time::timeout(UPLOAD_AFTER_RESPONSE, task));
            }
            _ => {}
        }
    }

    /// After a response that nobody will read.
    pub fn discard(mut self, body: &mut Incoming, pool: &Pool, endpoint: &Endpoint, now: Instant) {
        for _ in 0..DISCARDED_FRAMES {
            match poll_once(poll_fn(|cx| self.poll_frame(body, cx))) {
                Poll::Ready(Some(Ok(_))) => {}
                Poll::Ready(None) => return self.release(pool, endpoint, false, now),
                _ => return,
            }
        }
    }
}
