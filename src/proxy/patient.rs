//! A connection that fails once it has been stuck for too long.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use http::StatusCode;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{alarm::Alarm, batched::Batched, fault, room::Place};
use crate::model::Category;

/// From the first byte of a request's head to its last. hyper's own limit would also close idle
/// connections, which a caller's next request could cross, and it costs each call another poll.
const HEAD_TIME: Duration = Duration::from_secs(10);
pub const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// Settings that can be changed while the connection is in use.
#[derive(Clone, Default)]
pub struct Patience(Arc<Settings>);

#[derive(Default)]
struct Settings {
    /// 0 for no limit.
    millis: AtomicU64,
    close_ends_body: AtomicBool,
    /// How many request heads have come.
    heads: AtomicU64,
    /// Whether the next bytes to come are a request's head.
    expects_head: AtomicBool,
    head_has_begun: AtomicBool,
    head_was_slow: AtomicBool,
}

impl Patience {
    /// `close_ends_body` is for HTTP/1.0, where only a reset can show that a body broke off.
    pub fn set(&self, limit: Option<Duration>, close_ends_body: bool) {
        self.0.millis.store(limit.map_or(0, |limit| (limit.as_millis() as u64).max(1)), Relaxed);
        self.0.close_ends_body.store(close_ends_body, Relaxed);
    }

    /// `is_whole` if nothing of its request follows.
    pub fn head_came(&self, is_whole: bool) {
        self.0.heads.store(self.0.heads.load(Relaxed) + 1, Relaxed);
        self.expect_head(is_whole);
    }

    pub fn rest_of_request(&self) -> RestOfRequest {
        RestOfRequest { patience: self.clone(), head: self.0.heads.load(Relaxed) }
    }

    fn expect_head(&self, is_next: bool) {
        self.0.expects_head.store(is_next, Relaxed);
        self.0.head_has_begun.store(false, Relaxed);
    }
}

/// Once it is dropped, a head comes next, unless hyper has read one in the meantime.
pub struct RestOfRequest {
    patience: Patience,
    head: u64,
}

impl Drop for RestOfRequest {
    fn drop(&mut self) {
        if self.patience.0.heads.load(Relaxed) == self.head {
            self.patience.expect_head(true);
        }
    }
}

pub struct Patient<S> {
    stream: S,
    patience: Patience,
    watches_reads: bool,
    stuck_since: Option<Instant>,
    head_since: Option<Instant>,
    alarm: Alarm,
    /// What is left of the preface, while the connection may still turn out to open with it.
    preface: &'static [u8],
    /// Runs at the end, unless that is a clean shutdown.
    parting: Option<fn(&S, &Settings)>,
    /// Held here, because the stream outlives its task in an upgrade.
    _place: Option<Place>,
}

impl Patient<Batched> {
    /// As [`Self::watching_writes`], and able to end in a reset or a last word.
    pub fn with_writes(stream: Batched, patience: Patience, place: Place) -> Self {
        let mut patient = Self::watching_writes(stream, patience, place);
        patient.parting = Some(|stream, settings| {
            if settings.head_was_slow.load(Relaxed) {
                let detail = format!("the request's head took over {} s", HEAD_TIME.as_secs());
                let answer =
                    fault::on_the_wire(StatusCode::REQUEST_TIMEOUT, Category::BadRequest, &detail);
                let _ = stream.socket().try_write(&answer);
            } else if settings.close_ends_body.load(Relaxed) {
                let _ = stream.socket().set_zero_linger();
            }
        });
        patient
    }
}

impl<S> Drop for Patient<S> {
    fn drop(&mut self) {
        self.parting.into_iter().for_each(|parting| parting(&self.stream, &self.patience.0));
    }
}

impl<S> Patient<S> {
    /// Fails when a write stays blocked, or a head stays unfinished.
    pub fn watching_writes(stream: S, patience: Patience, place: Place) -> Self {
        patience.expect_head(true);
        Self {
            stream,
            patience,
            watches_reads: false,
            stuck_since: None,
            head_since: None,
            alarm: Alarm::default(),
            preface: HTTP2_PREFACE,
            _place: Some(place),
            parting: None,
        }
    }

    /// Fails when nothing has moved in either direction.
    pub fn with_silence(stream: S, limit: Option<Duration>) -> Self {
        let (patience, alarm) = (Patience::default(), Alarm::default());
        patience.set(limit, false);
        Self {
            stream,
            patience,
            watches_reads: true,
            stuck_since: None,
            head_since: None,
            alarm,
            preface: &[],
            _place: None,
            parting: None,
        }
    }

    fn watch<T>(
        &mut self,
        polled: Poll<io::Result<T>>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<T>> {
        if polled.is_ready() {
            self.stuck_since = self.watches_reads.then(Instant::now);
            return polled;
        }
        let since = *self.stuck_since.get_or_insert_with(Instant::now);
        match self.patience.0.millis.load(Relaxed) {
            0 => Poll::Pending,
            millis => {
                ready!(self.alarm.poll(since + Duration::from_millis(millis), cx));
                Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "idle_timeout passed")))
            }
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Patient<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let polled = Pin::new(&mut self.stream).poll_read(cx, buf);
        if self.watches_reads {
            return self.watch(polled, cx);
        }
        let Self { patience: Patience(settings), preface, head_since, alarm, .. } = &mut *self;
        match &buf.filled()[before..] {
            _ if !settings.expects_head.load(Relaxed) => {}
            new if !preface.is_empty() && new.starts_with(preface) => {
                settings.expects_head.store(false, Relaxed)
            }
            new @ [_, ..] => {
                *preface = preface.strip_prefix(new).unwrap_or_default();
                // Some clients send an empty line after a body.
                if !new.trim_ascii_start().is_empty()
                    && !settings.head_has_begun.swap(true, Relaxed)
                {
                    *head_since = None;
                }
            }
            // During a call, hyper reads no more once it has the start of the next.
            [] if polled.is_pending() && settings.head_has_begun.load(Relaxed) => {
                ready!(alarm.poll(*head_since.get_or_insert_with(Instant::now) + HEAD_TIME, cx));
                settings.head_was_slow.store(true, Relaxed);
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            [] => {}
        }
        polled
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Patient<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.watch(polled, cx)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.watch(polled, cx)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_shutdown(cx);
        ready!(self.watch(polled, cx))?;
        self.parting = None;
        Poll::Ready(Ok(()))
    }
}
