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

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::lazy::LazyTimer;

/// Settings that can be changed while the connection is in use.
#[derive(Clone, Default)]
pub struct IdleSettings(Arc<Settings>);

#[derive(Default)]
struct Settings {
    /// 0 for no limit.
    millis: AtomicU64,
    close_ends_body: AtomicBool,
}

impl IdleSettings {
    /// `close_ends_body` is for HTTP/1.0, where only a reset can show that a body broke off.
    pub fn set(&self, limit: Option<Duration>, close_ends_body: bool) {
        self.0.millis.store(limit.map_or(0, |limit| (limit.as_millis() as u64).max(1)), Relaxed);
        self.0.close_ends_body.store(close_ends_body, Relaxed);
    }
}

pub struct IdleTimeout<S> {
    stream: S,
    settings: IdleSettings,
    watches_reads: bool,
    stuck_since: Option<Instant>,
    timer: LazyTimer,
    /// Makes the stream's close a reset. It is gone after a clean shutdown.
    reset: Option<fn(&S)>,
}

impl<S> Drop for IdleTimeout<S> {
    fn drop(&mut self) {
        if let Some(reset) = self.reset.filter(|_| self.settings.0.close_ends_body.load(Relaxed)) {
            reset(&self.stream);
        }
    }
}

impl<S> IdleTimeout<S> {
    /// Fails when a write stays blocked.
    pub fn on_writes(stream: S, settings: IdleSettings, reset: Option<fn(&S)>) -> Self {
        Self {
            stream,
            settings,
            watches_reads: false,
            stuck_since: None,
            timer: LazyTimer::default(),
            reset,
        }
    }

    /// Fails when nothing has moved in either direction.
    pub fn on_silence(stream: S, limit: Option<Duration>) -> Self {
        let mut both = Self::on_writes(stream, IdleSettings::default(), None);
        both.settings.set(limit, false);
        both.watches_reads = true;
        both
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
        match self.settings.0.millis.load(Relaxed) {
            0 => Poll::Pending,
            millis => {
                ready!(self.timer.poll(since + Duration::from_millis(millis), cx));
                Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "idle_timeout passed")))
            }
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for IdleTimeout<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_read(cx, buf);
        if self.watches_reads { self.watch(polled, cx) } else { polled }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for IdleTimeout<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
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
        self.reset = None;
        Poll::Ready(Ok(()))
    }
}
