//! A connection whose next bytes can be looked at before they are read.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::BytesMut;
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::io::poll_read_buf;

const LEAST_READ: usize = 4096;

/// Implements `AsyncWrite` for a wrapper of `S` that changes only what is read. `$after` is polled
/// once the stream is shut down.
macro_rules! pass_writes {
    ($wrapper:ident.$field:ident $(, then $after:ident)?) => {
        const _: () = {
            use std::{
                io::{IoSlice, Result},
                pin::Pin,
                task::{Context, Poll},
            };

            use tokio::io::{AsyncRead, AsyncWrite};

            impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for $wrapper<S> {
                fn poll_write(
                    mut self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    buf: &[u8],
                ) -> Poll<Result<usize>> {
                    Pin::new(&mut self.$field).poll_write(cx, buf)
                }

                fn poll_write_vectored(
                    mut self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    bufs: &[IoSlice<'_>],
                ) -> Poll<Result<usize>> {
                    Pin::new(&mut self.$field).poll_write_vectored(cx, bufs)
                }

                fn is_write_vectored(&self) -> bool {
                    self.$field.is_write_vectored()
                }

                fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
                    Pin::new(&mut self.$field).poll_flush(cx)
                }

                fn poll_shutdown(
                    mut self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                ) -> Poll<Result<()>> {
                    std::task::ready!(Pin::new(&mut self.$field).poll_shutdown(cx))?;
                    $(std::task::ready!(self.$after(cx));)?
                    Poll::Ready(Ok(()))
                }
            }
        };
    };
}
pub(crate) use pass_writes;

pub struct Peekable<S> {
    pub stream: S,
    /// Taken from the stream, and the next to be read.
    pub ahead: BytesMut,
}

impl<S> Peekable<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, ahead: BytesMut::new() }
    }

    pub fn map<T>(self, wrap: impl FnOnce(S) -> T) -> Peekable<T> {
        Peekable { stream: wrap(self.stream), ahead: self.ahead }
    }

    /// Takes the first `count` bytes of `ahead`. An idle connection keeps no buffer.
    pub fn take_ahead(&mut self, count: usize) -> BytesMut {
        match count == self.ahead.len() {
            true => std::mem::take(&mut self.ahead),
            false => self.ahead.split_to(count),
        }
    }
}

impl<S: AsyncRead + Unpin> Peekable<S> {
    /// Adds to `ahead`, and returns how much. That is 0 at the end.
    pub fn poll_peek(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.ahead.reserve(LEAST_READ);
        let polled = poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.ahead);
        if self.ahead.is_empty() {
            self.ahead = BytesMut::new();
        }
        polled
    }

    pub async fn peek(&mut self) -> io::Result<usize> {
        poll_fn(|cx| self.poll_peek(cx)).await
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Peekable<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.ahead.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, buf);
        }
        let count = self.ahead.len().min(buf.remaining());
        buf.put_slice(&self.take_ahead(count));
        Poll::Ready(Ok(()))
    }
}

pass_writes!(Peekable.stream);
