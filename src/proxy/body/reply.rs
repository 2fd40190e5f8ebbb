//! The body of a response to a caller.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::{BodyError, Streamed};

/// What is in hand, and then what an instance has yet to send.
pub struct Reply {
    in_hand: Bytes,
    rest: Option<Box<Streamed>>,
}

impl Reply {
    pub fn empty() -> Self {
        Self::fixed(Bytes::new())
    }

    pub fn fixed(bytes: Bytes) -> Self {
        Self { in_hand: bytes, rest: None }
    }

    pub(super) fn streamed(rest: Box<Streamed>) -> Self {
        Self { in_hand: Bytes::new(), rest: Some(rest) }
    }

    /// Puts back data that was read ahead. Nothing else may be in hand.
    pub fn unread(&mut self, bytes: Bytes) {
        self.in_hand = bytes;
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        if !self.in_hand.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.in_hand)))));
        }
        self.rest.as_mut().map_or(Poll::Ready(None), |rest| rest.poll_frame(cx))
    }

    fn is_end_stream(&self) -> bool {
        self.in_hand.is_empty() && self.rest.as_ref().is_none_or(|rest| rest.is_finished())
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.rest.as_ref().map_or(Some(0), |rest| rest.remaining());
        rest.map(|rest| SizeHint::with_exact(rest + self.in_hand.len() as u64)).unwrap_or_default()
    }
}
