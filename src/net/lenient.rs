//! Taking the HTTP/1 responses that ordinary clients take.
//!
//! Leniency is safe here, since a response is always written out afresh, with framing of our own.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use hyper::client::conn::http1::Builder;
use tokio::io::{AsyncRead, ReadBuf};

use super::{
    head::{self, MAX_HEAD_BYTES, MAX_HEADERS},
    peekable::{Peekable, pass_writes},
};

/// It mends header lines, and drops those that are past mending. The stream must be [`Repaired`].
pub fn lenient_client() -> Builder {
    let mut builder = Builder::new();
    builder
        .max_buf_size(MAX_HEAD_BYTES)
        .max_headers(MAX_HEADERS)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .ignore_invalid_headers_in_responses(true);
    builder
}

/// A connection whose status lines are mended, for which hyper has no setting.
pub struct Repaired<S> {
    io: Peekable<S>,
    expects_head: ExpectsHead,
    /// How much of `ahead` is a mended head.
    mended: usize,
    /// How much of `ahead` is known not to hold the end of the head that is being gathered.
    searched: usize,
}

/// Whether the next bytes begin a response, as a connection's first do.
#[derive(Clone)]
pub struct ExpectsHead(Arc<AtomicBool>);

impl ExpectsHead {
    pub fn set(&self) {
        self.0.store(true, Relaxed);
    }
}

impl<S> Repaired<S> {
    pub fn new(stream: S) -> (Self, ExpectsHead) {
        let expects_head = ExpectsHead(Arc::new(true.into()));
        (
            Self {
                io: Peekable::new(stream),
                expects_head: expects_head.clone(),
                mended: 0,
                searched: 0,
            },
            expects_head,
        )
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Repaired<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { io, expects_head: ExpectsHead(expects_head), mended, searched } = &mut *self;
        while *mended == 0 {
            if !expects_head.load(Relaxed) {
                return Pin::new(io).poll_read(cx, buf);
            } else if io.ahead.is_empty() {
                let before = buf.filled().len();
                ready!(Pin::new(&mut io.stream).poll_read(cx, buf))?;
                let new = &buf.filled()[before..];
                if new.is_empty() || is_plain_and_final(new) {
                    expects_head.store(false, Relaxed);
                    return Poll::Ready(Ok(()));
                }
                io.ahead.extend_from_slice(new.trim_ascii_start());
                buf.set_filled(before);
            } else if let Some(end) =
                head::end(&io.ahead, *searched).filter(|_| may_be_http(&io.ahead))
            {
                let head = mend(&io.ahead[..end]);
                expects_head.store(is_interim(&head), Relaxed);
                let rest = &io.ahead[end..];
                let rest = if is_interim(&head) { rest.trim_ascii_start() } else { rest };
                (*mended, *searched, io.ahead) = (head.len(), 0, [&head, rest].concat()[..].into());
            } else {
                *searched = io.ahead.len();
                // hyper refuses these.
                if !may_be_http(&io.ahead)
                    || *searched >= MAX_HEAD_BYTES
                    || ready!(io.poll_peek(cx))? == 0
                {
                    expects_head.store(false, Relaxed);
                    *searched = 0;
                }
            }
        }
        let count = buf.remaining().min(*mended);
        buf.put_slice(&io.take_ahead(count));
        *mended -= count;
        Poll::Ready(Ok(()))
    }
}

pass_writes!(Repaired.io);

fn is_plain_and_final(bytes: &[u8]) -> bool {
    let Some([b'2'..=b'9', _, _, b' ', rest @ ..]) = bytes.strip_prefix(b"HTTP/1.1 ") else {
        return false;
    };
    let reason = rest.iter().take_while(|byte| !byte.is_ascii_control()).count();
    rest[reason..].starts_with(b"\r\n")
}

fn may_be_http(bytes: &[u8]) -> bool {
    bytes.iter().zip(b"HTTP/").all(|(own, wanted)| own.eq_ignore_ascii_case(wanted))
}

fn is_interim(head: &[u8]) -> bool {
    matches!(head.get(9..12), Some(code @ [b'1', ..]) if code != b"101")
}

/// The status line gets single spaces and a version that exists, and each line one CRLF. Chunks
/// that come as HTTP/1.0, which has none, become those of HTTP/1.1 on a connection that closes.
fn mend(head: &[u8]) -> Vec<u8> {
    let mut lines = head
        .split(|byte| *byte == b'\n')
        .map(<[u8]>::trim_ascii_end)
        .filter(|line| !line.is_empty());
    let words =
        lines.next().unwrap_or_default().split(|byte| *byte == b' ' || byte.is_ascii_control());
    let (mut words, mut lines): (Vec<_>, Vec<_>) =
        (words.filter(|word| !word.is_empty()).collect(), lines.collect());
    let is_coding = |line: &&[u8]| {
        line.get(..17).is_some_and(|name| name.eq_ignore_ascii_case(b"transfer-encoding"))
    };
    match words.first_mut() {
        Some(version) if !version.ends_with(b"/1.0") => *version = b"HTTP/1.1",
        Some(version) if lines.iter().any(is_coding) => {
            *version = b"HTTP/1.1";
            lines.push(b"connection: close");
        }
        Some(version) => *version = b"HTTP/1.0",
        None => {}
    }
    let status = words.join(&b' ');
    [&[&status[..]], &lines[..], &[b"\r\n"]].concat().join(&b"\r\n"[..])
}

/// What comes out when `bytes` go in, `step` at a time.
#[cfg(any(fuzzing, test))]
pub fn repaired(bytes: &[u8], step: usize) -> Vec<u8> {
    crate::drip::read_all(Repaired::new(crate::drip::Drip(bytes, step)).0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_mended_and_its_body_is_not_however_the_bytes_are_split() {
        for (sent, read) in [
            ("HTTP/1.1  200\tOK \r\na:  b\r\n\r\nx  y", "HTTP/1.1 200 OK\r\na:  b\r\n\r\nx  y"),
            ("HTTP/1.1 204\n\n", "HTTP/1.1 204\r\n\r\n"),
            (
                "\r\n\r\nHTTP/1.2 200 O\x01K\r\r\na: b\r\n\r\n\r\n",
                "HTTP/1.1 200 O K\r\na: b\r\n\r\n\r\n",
            ),
            (
                "HTTP/1.1 100 Go\r\n\r\n\r\nHTTP/1.1  101 X\r\n\r\nHTTP/1.1  2\n\n",
                "HTTP/1.1 100 Go\r\n\r\nHTTP/1.1 101 X\r\n\r\nHTTP/1.1  2\n\n",
            ),
            (
                "HTTP/1.0 200 OK\r\n\r\ntransfer-encoding: x",
                "HTTP/1.0 200 OK\r\n\r\ntransfer-encoding: x",
            ),
            (
                "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
                "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nconnection: close\r\n\r\n0\r\n\r\n",
            ),
            ("http/1.0 200 OK\r\n\r\n", "HTTP/1.0 200 OK\r\n\r\n"),
            ("HTTP/1.0 200 and no end", "HTTP/1.0 200 and no end"),
            ("SSH-2.0  x\n\n", "SSH-2.0  x\n\n"),
        ] {
            for step in 1..=sent.len() {
                assert_eq!(repaired(sent.as_bytes(), step), read.as_bytes(), "{sent:?} by {step}");
            }
        }
    }
}
