//! A connection that fails once it has been stuck for too long.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep_until},
};

/// A timer that costs nothing until something has to wait for it.
#[derive(Default)]
pub struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    /// Ready once `deadline` has passed. Putting the deadline off does not touch the timer, which
    /// is set again only when it goes off early.
    pub fn poll(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        let deadline = deadline.into();
        let sleep = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if deadline < sleep.deadline() {
            sleep.as_mut().reset(deadline);
        }
        loop {
            ready!(sleep.as_mut().poll(cx));
            if sleep.deadline() >= deadline {
                return Poll::Ready(());
            }
            sleep.as_mut().reset(deadline);
        }
    }
}

/// A limit that can be changed while the connection is in use: milliseconds, or 0 for none.
#[derive(Clone, Default)]
pub struct Patience(Arc<AtomicU64>);

impl Patience {
    pub fn set(&self, limit: Option<Duration>) {
        self.0.store(limit.map_or(0, |limit| (limit.as_millis() as u64).max(1)), Relaxed);
    }
}

pub struct Patient<S> {
    stream: S,
    patience: Patience,
    watches_reads: bool,
    stuck_since: Option<Instant>,
    alarm: Alarm,
}

impl<S> Patient<S> {
    /// Fails when a write stays blocked. Waiting to read is no fault.
    pub fn with_writes(stream: S, patience: Patience) -> Self {
        Self { stream, patience, watches_reads: false, stuck_since: None, alarm: Alarm::default() }
    }

    /// Fails when nothing has moved in either direction.
    pub fn with_silence(stream: S, limit: Option<Duration>) -> Self {
        let patience = Patience::default();
        patience.set(limit);
        Self { watches_reads: true, ..Self::with_writes(stream, patience) }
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
        match self.patience.0.load(Relaxed) {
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
        let polled = Pin::new(&mut self.stream).poll_read(cx, buf);
        if self.watches_reads { self.watch(polled, cx) } else { polled }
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
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
