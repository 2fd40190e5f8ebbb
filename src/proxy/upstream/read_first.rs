//! A connection on which a failed write waits until everything has been read.
//!
//! An instance that refuses an upload answers and closes at once. The next write then fails, and
//! hyper would report that and lose the answer that says why.

use std::{
    io::{IoSlice, Result},
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::dial::Connected;

/// Both directions must be polled by one task.
pub struct ReadFirst {
    stream: Connected,
    is_read_out: bool,
    write_waits: bool,
}

impl ReadFirst {
    pub fn new(stream: Connected) -> Self {
        Self { stream, is_read_out: false, write_waits: false }
    }

    fn hold_back<T>(&mut self, polled: Poll<Result<T>>) -> Poll<Result<T>> {
        self.write_waits = matches!(polled, Poll::Ready(Err(_))) && !self.is_read_out;
        if self.write_waits { Poll::Pending } else { polled }
    }
}

impl AsyncRead for ReadFirst {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
        let before = buf.filled().len();
        let read = ready!(Pin::new(&mut self.stream).poll_read(cx, buf));
        self.is_read_out |= buf.filled().len() == before;
        if self.is_read_out && std::mem::take(&mut self.write_waits) {
            cx.waker().wake_by_ref();
        }
        Poll::Ready(read)
    }
}

impl AsyncWrite for ReadFirst {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.hold_back(polled)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_flush(cx);
        self.hold_back(polled)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
