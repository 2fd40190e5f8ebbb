//! One request to one instance, as far as the response's headers.

use std::{
    error::Error,
    future::poll_fn,
    io,
    pin::pin,
    rc::{Rc, Weak},
    time::Instant,
};

use http::{HeaderMap, Response, StatusCode};
use hyper::body::Incoming;

use super::{Answer, Link, Pool, abandoned, dial, http1::Http1, parked::Parked};
use crate::{
    catalog::{Endpoint, Target},
    model::{Category, cause_of},
    net::{DialError, Stream},
    proxy::{
        call::{Call, Hop, pinned::authenticates_connection},
        io::poll_once,
    },
    resilience::{
        Unreached,
        retry::{self, Setback},
    },
    route::TraceContext,
};

pub struct Exchange<'a> {
    pub pool: &'a Pool,
    pub target: &'a Target,
    pub endpoint: &'a Endpoint,
    pub call: &'a Call,
    pub span: Option<Box<TraceContext>>,
    /// For an instance's inbound port.
    pub hop: Option<Hop>,
    pub now: Instant,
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

impl Exchange<'_> {
    pub async fn tunnel(self) -> Result<Stream, Failure> {
        Ok(dial::for_tunnel(&self.endpoint.dial, self.target.policy.connect_timeout).await?)
    }

    pub async fn http1(self) -> Result<Answer, Failure> {
        let Self { pool, target, endpoint, call, now, .. } = self;
        let rule = &target.policy.retry;
        let repeatable =
            rule.attempts > 1 && call.upload.is_none() && retry::is_idempotent(rule, &call.method);
        loop {
            let pinned = match call.owner().and_then(|owner| owner.pinned.take::<Parked>(endpoint))
            {
                Some(parked) => Box::pin(parked.resume()).await,
                None => None,
            };
            let is_pinned = pinned.is_some();
            let (mut connection, idled) = match pinned {
                Some(connection) => (connection, None),
                None => match pool.take(endpoint, repeatable, now) {
                    Some((connection, age)) => (connection, Some(age)),
                    None => (Box::pin(Http1::connect(target, endpoint)).await?, None),
                },
            };
            if authenticates_connection(&call.headers) {
                connection.owner = Some(call.owner().map_or_else(Weak::new, Rc::downgrade));
            }
            connection.expects_head.set();
            let sent_before = call.was_sent.replace(true);
            let mut request = call.to_http1(endpoint, &target.policy);
            self.stamp(request.headers_mut());
            let response = connection.sender.try_send_request(request);
            let exchange = async move {
                let mut response = pin!(response);
                let result = poll_fn(|cx| connection.poll_for(cx, || poll_once(response.as_mut())));
                (result.await, connection)
            };
            let has_turn = call.turn.borrow().is_some();
            let (result, connection) = match has_turn {
                true => Box::pin(abandoned::see_through(exchange, &call.turn)).await,
                false => exchange.await,
            };
            let error = match result {
                Ok(response)
                    if response.status() == StatusCode::SWITCHING_PROTOCOLS
                        && call.upgrade.is_none() =>
                {
                    let cause = io::Error::other("it switched protocols unasked");
                    return Err(Failure::reset(Setback::Unanswered, &cause));
                }
                Ok(response) => {
                    return Ok(self.answer(response, Link::Http1(connection), sent_before));
                }
                Err(error) => error,
            };
            if let Some(age) =
                idled.filter(|_| !error.error().is_user() && !error.error().is_parse())
            {
                pool.note_stale(endpoint, age, now);
            }
            if error.message().is_none() {
                return Err(Failure::reset(Setback::Unanswered, error.error()));
            }
            call.was_sent.set(sent_before);
            // A pooled connection that closed before the request left is nobody's failure.
            if idled.is_none() && !is_pinned {
                return Err(Failure::reset(Setback::NotSent, error.error()));
            }
        }
    }

    pub async fn http2(self) -> Result<Answer, Failure> {
        let Self { pool, target, endpoint, call, now, .. } = self;
        let endpoint = if call.is_grpc { endpoint.for_grpc() } else { endpoint };
        let mut redone = false;
        loop {
            let mut hold = pool.stream(endpoint, now);
            let mut sender = hold.sender(target, endpoint).await?;
            let request = call.to_http2(endpoint, &target.policy);
            let mut request = request.map_err(|error| Failure::reset(Setback::NotSent, &error))?;
            self.stamp(request.headers_mut());
            let sent_before = call.was_sent.replace(true);
            let error = match sender.try_send_request(request).await {
                Ok(response) => {
                    hold.answered();
                    return Ok(self.answer(response, Link::Http2 { _hold: hold }, sent_before));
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

    fn stamp(&self, headers: &mut HeaderMap) {
        self.span.iter().for_each(|span| span.write(headers));
        self.hop.iter().for_each(|hop| hop.write(headers));
    }

    fn answer(&self, response: Response<Incoming>, link: Link, sent_before: bool) -> Answer {
        let answer = Answer::new(response, link, (self.target, self.endpoint), self.call);
        self.call.was_sent.set(sent_before || answer.unsent.is_none());
        answer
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
