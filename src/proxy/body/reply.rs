//! The body of a response to a caller.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::Response;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::{BodyError, Streamed};
use crate::{
    model::{Category, GrpcStatus, Outcome},
    observe::Passport,
    proxy::{filters::gzip::Gzipped, slow},
};

/// What is in hand, and then what an instance has yet to send.
pub struct Reply {
    in_hand: Bytes,
    rest: Rest,
}

enum Rest {
    Nothing,
    Streamed(Box<Streamed>),
    Gzipped(Box<Gzipped>),
    /// Another reply, whose passing is recorded.
    Observed(Box<(Reply, Passport)>),
    /// From a captured connection's original destination.
    Bridged(Box<Incoming>),
}

impl Reply {
    pub fn empty() -> Self {
        Self::fixed(Bytes::new())
    }

    pub fn fixed(bytes: Bytes) -> Self {
        Self { in_hand: bytes, rest: Rest::Nothing }
    }

    pub(super) fn streamed(rest: Box<Streamed>) -> Self {
        Self { in_hand: Bytes::new(), rest: Rest::Streamed(rest) }
    }

    pub fn bridged(rest: Incoming) -> Self {
        Self { in_hand: Bytes::new(), rest: Rest::Bridged(rest.into()) }
    }

    pub fn gzipped(rest: Gzipped) -> Self {
        Self { in_hand: Bytes::new(), rest: Rest::Gzipped(rest.into()) }
    }

    /// The passport ends with the body.
    pub fn observed(mut response: Response<Self>, mut passport: Passport) -> Response<Self> {
        if passport.is_blank() {
            return response;
        }
        passport.answered(&mut response);
        response.map(|body| Self {
            in_hand: Bytes::new(),
            rest: Rest::Observed((body, passport).into()),
        })
    }

    /// Puts back data that was read ahead. Nothing else may be in hand.
    pub fn unread(&mut self, bytes: Bytes) {
        self.in_hand = bytes;
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        if !self.in_hand.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.in_hand)))));
        }
        match &mut self.rest {
            Rest::Nothing => Poll::Ready(None),
            Rest::Streamed(rest) => rest.poll_frame(cx),
            Rest::Gzipped(rest) => rest.poll_frame(cx),
            Rest::Observed(both) => {
                let (body, passport) = &mut **both;
                let frame = ready!(Pin::new(&mut *body).poll_frame(cx));
                let known =
                    if let Rest::Streamed(rest) = &body.rest { Some(rest.outcome()) } else { None };
                frame.iter().for_each(|frame| note(passport, frame, known));
                Poll::Ready(frame)
            }
            Rest::Bridged(rest) => {
                Pin::new(&mut **rest).poll_frame(cx).map_err(|error| BodyError(error.to_string()))
            }
        }
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let polled = self.poll_next(cx);
        // Of nested replies, the outermost has the last word.
        slow::note_frame(polled.is_ready());
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.in_hand.is_empty()
            && match &self.rest {
                Rest::Nothing => true,
                Rest::Streamed(rest) => rest.is_finished(),
                Rest::Gzipped(_) => false,
                Rest::Observed(both) => both.0.is_end_stream(),
                Rest::Bridged(rest) => rest.is_end_stream(),
            }
    }

    fn size_hint(&self) -> SizeHint {
        let rest = match &self.rest {
            Rest::Nothing => Some(0),
            Rest::Streamed(rest) => rest.remaining(),
            Rest::Gzipped(_) => None,
            Rest::Observed(both) => both.0.size_hint().exact(),
            Rest::Bridged(rest) => rest.size_hint().exact(),
        };
        rest.map(|rest| SizeHint::with_exact(rest + self.in_hand.len() as u64)).unwrap_or_default()
    }
}

/// `known` is how the body itself says that the call went.
fn note(passport: &mut Passport, frame: &Result<Frame<Bytes>, BodyError>, known: Option<Outcome>) {
    match frame {
        Ok(frame) if let Some(status) = frame.trailers_ref().and_then(GrpcStatus::of) => {
            passport.revise(known.unwrap_or(status.outcome()), None)
        }
        Ok(frame) => passport.sent(frame.data_ref().map_or(0, Bytes::len)),
        Err(BodyError(cause)) => passport
            .revise(known.unwrap_or(Outcome::Error(Category::UpstreamReset)), Some(cause.clone())),
    }
}
