//! A connection whose small writes are sent together with those of the worker's other connections.
//!
//! A send wakes the process at the other end, and pushes the proxy's code out of the caches. Sending
//! for all the tasks that were ready, one after another, pays for both far less often. Nothing waits
//! for more to come: the sender is next in line behind those tasks.

use std::{
    cell::RefCell,
    future::poll_fn,
    io::{ErrorKind, IoSlice, Result},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    time::timeout,
};

use crate::task::spawn_local;

/// More than this is not worth copying, and is sent at once.
const MAX_HELD: usize = 16 << 10;
/// How long the last bytes of a closed connection wait for a peer that does not read.
const LINGER: Duration = Duration::from_secs(10);

thread_local! {
    /// The connections that hold bytes, each once, and the sender.
    static DUE: RefCell<(Vec<Arc<Outbox>>, Option<Waker>)> = const { RefCell::new((Vec::new(), None)) };
}

/// It must stay on a thread that runs [`send_batches`].
pub struct Batched {
    reader: OwnedReadHalf,
    outbox: Arc<Outbox>,
}

struct Outbox {
    /// `None` only while it is dropped.
    writer: Option<OwnedWriteHalf>,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    /// They stay after an error, so that the next write meets it too.
    bytes: Vec<u8>,
    /// Whether the sender, or a task of its, will see to them.
    is_due: bool,
    /// Whether the socket took less than it was last offered.
    is_behind: bool,
}

pub async fn send_batches() {
    let mut batch = Vec::new();
    poll_fn(|cx| {
        DUE.with_borrow_mut(|(due, sender)| {
            std::mem::swap(due, &mut batch);
            *sender = Some(cx.waker().clone());
        });
        for outbox in batch.drain(..) {
            if !outbox.settle() {
                spawn_local(outbox.send_when_writable());
            }
        }
        Poll::Pending
    })
    .await
}

impl Outbox {
    fn socket(&self) -> &TcpStream {
        self.writer.as_ref().expect("it is there until the drop").as_ref()
    }

    fn try_send(&self, held: &mut Held) -> Result<()> {
        while !held.bytes.is_empty() {
            held.is_behind = true;
            let sent = self.socket().try_write(&held.bytes)?;
            held.bytes.drain(..sent);
        }
        // An idle connection keeps no buffer.
        (held.bytes, held.is_behind) = (Vec::new(), false);
        Ok(())
    }

    /// False if the socket has no room.
    fn settle(&self) -> bool {
        let held = &mut *self.held.lock();
        held.is_due = self.try_send(held).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        !held.is_due
    }

    async fn send_when_writable(self: Arc<Self>) {
        loop {
            let writable = timeout(LINGER, self.socket().writable()).await;
            if self.settle() || (!matches!(writable, Ok(Ok(()))) && Arc::strong_count(&self) == 1) {
                return;
            }
        }
    }

    fn poll_when_writable<T>(
        &self,
        cx: &mut Context<'_>,
        mut write: impl FnMut() -> Result<T>,
    ) -> Poll<Result<T>> {
        loop {
            match write() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    ready!(self.socket().poll_write_ready(cx))?
                }
                result => return Poll::Ready(result),
            }
        }
    }
}

impl Drop for Outbox {
    /// A clean shutdown would hide a reset that was asked for.
    fn drop(&mut self) {
        self.writer.take().into_iter().for_each(OwnedWriteHalf::forget);
    }
}

impl Batched {
    pub fn new(stream: TcpStream) -> Self {
        let (reader, writer) = stream.into_split();
        Self { reader, outbox: Arc::new(Outbox { writer: Some(writer), held: Mutex::default() }) }
    }

    pub fn socket(&self) -> &TcpStream {
        self.reader.as_ref()
    }
}

impl AsyncRead for Batched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
        Pin::new(&mut self.reader).poll_read(cx, buf)
    }
}

impl AsyncWrite for Batched {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<Result<usize>> {
        let (outbox, length) = (&self.outbox, bufs.iter().map(|buf| buf.len()).sum::<usize>());
        let held = &mut *outbox.held.lock();
        if held.is_behind || held.bytes.len() + length > MAX_HELD {
            return outbox.poll_when_writable(cx, || {
                outbox.try_send(held)?;
                outbox.socket().try_write_vectored(bufs)
            });
        }
        if held.bytes.is_empty() {
            held.bytes = Vec::with_capacity(length);
        }
        bufs.iter().for_each(|buf| held.bytes.extend_from_slice(buf));
        if !std::mem::replace(&mut held.is_due, true) {
            DUE.with_borrow_mut(|(due, sender)| {
                due.push(Arc::clone(outbox));
                sender.take().into_iter().for_each(Waker::wake);
            });
        }
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is held goes out without any more polling, even after a drop.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let outbox = &self.outbox;
        ready!(outbox.poll_when_writable(cx, || outbox.try_send(&mut outbox.held.lock())))?;
        // It fails only where the peer has closed already.
        let _ = rustix::net::shutdown(outbox.socket(), rustix::net::Shutdown::Write);
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
        task::{LocalSet, yield_now},
    };

    use super::*;

    #[tokio::test]
    async fn every_byte_arrives_in_order_past_a_full_socket_and_a_drop() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut writer =
            Batched::new(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap());
        let (mut reader, _) = listener.accept().await.unwrap();
        let test = async {
            spawn_local(send_batches());
            let (mut rng, mut sent, mut arrived) =
                (fastrand::Rng::with_seed(1), Vec::new(), Vec::new());
            for round in 0..3 {
                while !writer.outbox.held.lock().is_behind {
                    let bytes = vec![rng.u8(..); rng.usize(1..MAX_HELD)];
                    writer.write_all(&bytes).await.unwrap();
                    sent.extend(bytes);
                    yield_now().await;
                }
                if round < 2 {
                    let large = vec![round; 1 << 20];
                    sent.extend(&large);
                    let mut all = vec![0; sent.len() - arrived.len()];
                    tokio::try_join!(writer.write_all(&large), reader.read_exact(&mut all))
                        .unwrap();
                    arrived.extend(all);
                }
            }
            drop(writer);
            reader.read_to_end(&mut arrived).await.unwrap();
            assert!(sent == arrived);
        };
        LocalSet::new().run_until(test).await;
    }
}
