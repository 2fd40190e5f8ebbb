//! What an attempt gets from an instance: the answer to a request, or a connection for a tunnel.

use std::{pin::Pin, time::Instant};

use crate::{
    catalog::Endpoint,
    net::Stream,
    proxy::upstream::{Answer, Exchange, Failure, Pool, Unsent},
};

pub type Reaching<'a, R> = Pin<Box<dyn Future<Output = Result<R, Failure>> + 'a>>;

pub trait Reached: Sized {
    fn start(exchange: Exchange<'_>) -> Reaching<'_, Self>;

    /// `None` for a tunnel, where to connect is to succeed.
    fn answer(&self) -> Option<&Answer> {
        None
    }

    fn discard(self, _: &Pool, _: &Endpoint, _: Instant) {}

    fn unsent(&self) -> Option<Unsent> {
        self.answer()?.unsent
    }
}

impl Reached for Answer {
    fn start(exchange: Exchange<'_>) -> Reaching<'_, Self> {
        match exchange.call.goes_as_http2(&exchange.target.policy) {
            true => Box::pin(exchange.http2()),
            false => Box::pin(exchange.http1()),
        }
    }

    fn answer(&self) -> Option<&Answer> {
        Some(self)
    }

    fn discard(mut self, pool: &Pool, endpoint: &Endpoint, now: Instant) {
        self.link.discard(self.response.body_mut(), pool, endpoint, now);
    }
}

impl Reached for Stream {
    fn start(exchange: Exchange<'_>) -> Reaching<'_, Self> {
        Box::pin(exchange.tunnel())
    }
}
