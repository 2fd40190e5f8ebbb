//! What a caller sends, before hyper reads it.
//!
//! hyper gets an HTTP/1 head only once it is whole and sound. So a target can be mended, a head
//! timed, and a bad one refused with its cause, wherever it comes on the connection. Bytes that need
//! none of that are only looked at, in hyper's own buffer.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use tokio::io::{AsyncRead, ReadBuf};

use super::{
    FdPermit,
    framing::{Framing, Next, Switch},
    http2_target::{self, Frame},
    malformed::{HEAD_SECONDS, Malformed},
    request_head::{HTTP2_PREFACE, escape, judge},
};
use crate::{
    net::{Peekable, head, pass_writes},
    proxy::io::LazyTimer,
};

/// A smaller buffer is that in which hyper looks for HTTP/2's preface.
const LEAST_READ: usize = 1024;
const LINGER: Duration = Duration::from_secs(2);

pub struct Guard<S> {
    /// Its `ahead` is yet to be judged.
    io: Peekable<S>,
    /// Judged, and the next to be read.
    cleared: Bytes,
    framing: Framing,
    /// How much of `ahead` is known not to hold the end of its head.
    searched: usize,
    /// Since when that end, or the close after a refusal, has been waited for. hyper's own limit on
    /// a head would also close idle connections, which a caller's next request could cross.
    since: Option<Instant>,
    timer: LazyTimer,
    /// Held here, because the stream outlives its task in an upgrade.
    _permit: Option<FdPermit>,
}

impl<S> Guard<S> {
    pub fn new(io: Peekable<S>, switch: Switch, _permit: Option<FdPermit>) -> Self {
        Self {
            io,
            cleared: Bytes::new(),
            framing: Framing::new(switch),
            searched: 0,
            since: None,
            timer: LazyTimer::default(),
            _permit,
        }
    }

    /// Clears what it can of the bytes that are held.
    fn clear(&mut self) {
        let count = if self.searched == 0 { self.framing.pass(&self.io.ahead) } else { 0 };
        match self.framing.next {
            _ if count > 0 => self.cleared = self.io.take_ahead(count).freeze(),
            Next::Head => self.clear_head(),
            Next::Frame(0)
                if let Frame::Mended(length, frame) = http2_target::frame(&self.io.ahead) =>
            {
                self.io.take_ahead(length);
                self.cleared = frame.into();
            }
            _ => {}
        }
    }

    fn clear_head(&mut self) {
        // Some clients send an empty line after a body.
        let blank = self.io.ahead.iter().take_while(|byte| b"\r\n".contains(byte)).count();
        self.io.take_ahead(blank);
        let held = &self.io.ahead[..];
        if self.framing.is_first && held.starts_with(HTTP2_PREFACE) {
            (self.framing.next, self.framing.is_first) = (Next::Frame(0), false);
            return self.cleared = self.io.take_ahead(HTTP2_PREFACE.len()).freeze();
        } else if held.is_empty() || (self.framing.is_first && HTTP2_PREFACE.starts_with(held)) {
            return;
        }
        let end = head::end(held, self.searched);
        // To parse a head that drips in after every read would take quadratic time.
        let is_due = end.is_some() || self.searched == 0 || held.len() >= head::MAX_HEAD_BYTES;
        self.searched = held.len();
        if is_due {
            let length = end.unwrap_or(held.len());
            let escaped = escape(&held[..length]);
            match judge(&escaped) {
                Ok(None) => {}
                Ok(Some(head)) => {
                    self.framing.begin(&head);
                    self.io.take_ahead(length);
                    self.cleared = escaped.into();
                }
                Err(malformed) => self.refuse(malformed),
            }
        }
    }

    fn refuse(&mut self, malformed: Malformed) {
        (self.framing.next, self.cleared) = (Next::Nothing, malformed.to_request().into());
        self.io.take_ahead(self.io.ahead.len());
    }
}

impl<S: AsyncRead + Unpin> Guard<S> {
    /// Ready with false once the caller has closed.
    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        if matches!(self.framing.next, Next::Undecided) && !self.io.ahead.is_empty() {
            self.framing.wake_when_decided(cx.waker());
            return Poll::Pending;
        }
        let polled = self.io.poll_peek(cx);
        if polled.is_pending()
            && !self.io.ahead.is_empty()
            && matches!(self.framing.next, Next::Head)
        {
            let since = *self.since.get_or_insert_with(Instant::now);
            ready!(self.timer.poll(since + Duration::from_secs(HEAD_SECONDS), cx));
            self.refuse(Malformed::HeadTooSlow);
            return Poll::Ready(Ok(true));
        }
        polled.map_ok(|count| count > 0)
    }

    /// A close with bytes unread would be a reset, and the caller could lose its refusal.
    fn poll_linger(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while matches!(self.framing.next, Next::Nothing) {
            let until = *self.since.get_or_insert_with(Instant::now) + LINGER;
            self.io.ahead.clear();
            match self.io.poll_peek(cx) {
                Poll::Ready(Ok(1..)) if Instant::now() < until => {}
                Poll::Ready(_) => break,
                Poll::Pending => return self.timer.poll(until, cx),
            }
        }
        Poll::Ready(())
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Guard<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        loop {
            if this.cleared.is_empty() && !this.io.ahead.is_empty() {
                this.clear();
            }
            if !this.cleared.is_empty() {
                let count = this.cleared.len().min(buf.remaining());
                buf.put_slice(&this.cleared[..count]);
                this.cleared = if count < this.cleared.len() {
                    this.cleared.slice(count..)
                } else {
                    Bytes::new()
                };
                (this.searched, this.since) = (0, None);
                return Poll::Ready(Ok(()));
            } else if matches!(this.framing.next, Next::Nothing) {
                // hyper closes once it has answered.
                return Poll::Pending;
            } else if !this.io.ahead.is_empty()
                || (this.framing.is_first && buf.remaining() < LEAST_READ)
            {
                if !ready!(this.poll_more(cx))? {
                    return Poll::Ready(Ok(()));
                }
                continue;
            }
            let before = buf.filled().len();
            ready!(Pin::new(&mut this.io.stream).poll_read(cx, buf))?;
            let new = &buf.filled()[before..];
            let count = this.framing.pass(new);
            if count == new.len() {
                return Poll::Ready(Ok(()));
            }
            this.io.ahead.extend_from_slice(&new[count..]);
            buf.set_filled(before + count);
            if count > 0 {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

pass_writes!(Guard.io, then poll_linger);
