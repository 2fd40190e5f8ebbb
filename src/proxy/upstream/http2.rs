//! An HTTP/2 connection to an instance, shared by many calls.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::pin,
    rc::Rc,
    time::{Duration, Instant},
};

use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::sync::OnceCell;

use super::dial;
use crate::{
    catalog::{Endpoint, Target},
    net::DialError,
    proxy::{
        call::UploadReader,
        io::{LocalExecutor, sizes},
    },
    task::spawn_local,
};

/// Calls beyond this, or beyond the server's own limit, open another connection.
const MAX_STREAMS: usize = 100;
/// A connection that has answered nobody for this long, when a call gives up on it, may lead to a
/// host that is gone. It gets no new calls.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);

/// What an instance allows on one connection, as its latest has learnt.
#[derive(Clone)]
pub struct StreamLimit(Rc<Cell<usize>>);

impl Default for StreamLimit {
    fn default() -> Self {
        Self(Rc::new(Cell::new(MAX_STREAMS)))
    }
}

/// The pool holds one reference, and each stream another.
pub struct Channel {
    /// Calls that arrive while it is being opened wait for that one attempt.
    sender: OnceCell<Result<SendRequest<UploadReader>, DialError>>,
    max_streams: StreamLimit,
    pub opened: Instant,
    retired: Cell<bool>,
    last_used: Cell<Instant>,
    /// How long calls have waited in vain since the last answer, and up to when that is counted.
    silence: Cell<(Duration, Instant)>,
}

impl Channel {
    pub(super) fn new(max_streams: StreamLimit, now: Instant) -> Rc<Self> {
        Rc::new(Self {
            sender: OnceCell::new(),
            max_streams,
            opened: now,
            retired: Cell::new(false),
            last_used: Cell::new(now),
            silence: Cell::new((Duration::ZERO, now)),
        })
    }

    pub(super) fn is_usable(&self) -> bool {
        let is_open =
            |sender: &Result<SendRequest<_>, _>| sender.as_ref().is_ok_and(|s| !s.is_closed());
        !self.retired.get() && self.sender.get().is_none_or(is_open)
    }

    pub(super) fn has_free_stream(self: &Rc<Self>) -> bool {
        Rc::strong_count(self) <= self.max_streams.0.get()
    }

    pub(super) fn idle_for(self: &Rc<Self>, now: Instant) -> Duration {
        if Rc::strong_count(self) > 1 {
            self.last_used.set(now);
        }
        now.saturating_duration_since(self.last_used.get())
    }

    async fn connect(
        &self,
        target: &Target,
        endpoint: &Endpoint,
    ) -> Result<SendRequest<UploadReader>, DialError> {
        let stream = dial::for_calls(&endpoint.dial, true, target.policy.connect_timeout).await?;
        let open = target.metrics.open_connection();
        let handshake = Builder::new(LocalExecutor)
            // Until the server has named its limit, further streams wait, or it would refuse them.
            .initial_max_send_streams(1)
            .max_header_list_size(sizes::BUFFER as u32)
            .max_send_buf_size(sizes::BUFFER)
            .initial_stream_window_size(sizes::STREAM_WINDOW)
            .initial_connection_window_size(sizes::CONNECTION_WINDOW)
            .handshake(TokioIo::new(stream));
        let (sender, driver) = handshake.await.map_err(|e| DialError::Connect(e.to_string()))?;
        let max_streams = self.max_streams.clone();
        spawn_local(async move {
            let (mut driver, _open) = (pin!(driver), open);
            poll_fn(|cx| {
                if let allowed @ 2.. = driver.current_max_send_streams() {
                    max_streams.0.set(allowed.min(MAX_STREAMS));
                }
                driver.as_mut().poll(cx)
            })
            .await
        });
        Ok(sender)
    }
}

/// One call's place on a channel.
pub struct StreamHold {
    channel: Rc<Channel>,
    waiting_since: Option<Instant>,
}

impl StreamHold {
    pub(super) fn new(channel: &Rc<Channel>, now: Instant) -> Self {
        channel.last_used.set(now);
        Self { channel: Rc::clone(channel), waiting_since: Some(now) }
    }

    pub async fn sender(
        &self,
        target: &Target,
        endpoint: &Endpoint,
    ) -> Result<SendRequest<UploadReader>, DialError> {
        let connect = || Box::pin(self.channel.connect(target, endpoint));
        self.channel.sender.get_or_init(connect).await.clone()
    }

    pub fn answered(&mut self) {
        self.waiting_since = None;
        self.channel.silence.set((Duration::ZERO, Instant::now()));
    }

    /// The streams under way carry on.
    pub fn retire_channel(&self) {
        self.channel.retired.set(true);
    }
}

impl Drop for StreamHold {
    fn drop(&mut self) {
        let Some(since) = self.waiting_since else { return };
        let (now, (before, counted_until)) = (Instant::now(), self.channel.silence.get());
        let silence = before + now.saturating_duration_since(since.max(counted_until));
        self.channel.silence.set((silence, now));
        if silence >= SUSPECT_AFTER {
            self.retire_channel();
        }
    }
}
