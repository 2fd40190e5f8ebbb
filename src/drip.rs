//! Streams in memory, for tests and fuzzing.

use std::{
    io::Result,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use tokio::io::{AsyncRead, ReadBuf};

/// Gives its bytes in reads of at most this many.
pub struct Drip<'a>(pub &'a [u8], pub usize);

impl AsyncRead for Drip<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
        let (now, later) = self.0.split_at(self.0.len().min(self.1).min(buf.remaining()));
        buf.put_slice(now);
        self.0 = later;
        Poll::Ready(Ok(()))
    }
}

/// All that it has without a wait.
pub fn read_all(mut stream: impl AsyncRead + Unpin) -> Vec<u8> {
    let (mut all, mut space) = (Vec::new(), [0; 2048]);
    loop {
        let mut buf = ReadBuf::new(&mut space);
        let _ = Pin::new(&mut stream).poll_read(&mut Context::from_waker(Waker::noop()), &mut buf);
        if buf.filled().is_empty() {
            return all;
        }
        all.extend(buf.filled());
    }
}
