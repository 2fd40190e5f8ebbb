//! A request body whose start can be read ahead of time, to learn its length.

use std::{
    pin::Pin,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming};

/// For all bodies in the process. Beyond it, they stream.
const MAX_TOTAL_BYTES: usize = 32 << 20;

static TOTAL_BYTES: AtomicUsize = AtomicUsize::new(0);

/// It yields the same bytes, trailers and error as its body, however much was read ahead.
pub struct Buffered {
    body: Incoming,
    ahead: Option<Box<Ahead>>,
}

#[derive(Default)]
struct Ahead {
    data: Vec<u8>,
    /// What followed the data, if anything has: trailers, an error, or the end.
    then: Option<Option<hyper::Result<Frame<Bytes>>>>,
    /// Its share of [`TOTAL_BYTES`].
    counted: usize,
}

pub enum Filled {
    /// More may follow.
    Partly,
    /// The body has ended, without trailers, at this length.
    Whole(u64),
    /// It is too long, or cannot be given a length.
    Stopped,
}

impl Buffered {
    pub fn new(body: Incoming) -> Self {
        Self { body, ahead: None }
    }

    /// Reads one more frame ahead.
    pub fn poll_fill(&mut self, limit: usize, cx: &mut Context<'_>) -> Poll<Filled> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let ahead = self.ahead.get_or_insert_default();
        let Some(chunk) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) else {
            let length = frame.is_none().then_some(ahead.data.len() as u64);
            ahead.then = Some(frame);
            return Poll::Ready(length.map_or(Filled::Stopped, Filled::Whole));
        };
        ahead.data.extend_from_slice(chunk);
        let grown = ahead.data.capacity() - ahead.counted;
        ahead.counted += grown;
        let total = TOTAL_BYTES.fetch_add(grown, Relaxed) + grown;
        let fits = ahead.data.len() <= limit && total <= MAX_TOTAL_BYTES;
        Poll::Ready(if fits { Filled::Partly } else { Filled::Stopped })
    }
}

impl Drop for Ahead {
    fn drop(&mut self) {
        TOTAL_BYTES.fetch_sub(self.counted, Relaxed);
    }
}

impl Body for Buffered {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        if let Some(ahead) = self.ahead.as_mut().filter(|ahead| !ahead.data.is_empty()) {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut ahead.data).into()))));
        }
        match self.ahead.take().and_then(|mut ahead| ahead.then.take()) {
            Some(then) => Poll::Ready(then),
            None => Pin::new(&mut self.body).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.ahead {
            Some(ahead) => ahead.data.is_empty() && matches!(ahead.then, Some(None)),
            None => self.body.is_end_stream(),
        }
    }
}
