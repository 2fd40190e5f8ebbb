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

use crate::{
    catalog::{Endpoint, Service},
    net::DialError,
    observe::Event,
    proxy::{LocalExecutor, body::UploadReader, sizes},
};

/// Calls beyond this, or beyond the server's own limit, open another connection.
const MAX_STREAMS: usize = 100;
/// A connection that has answered nobody for this long, when a call gives up on it, may lead to a
/// host that is gone. It gets no new calls.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);

/// The pool holds one reference, and each stream another.
pub struct Channel {
    /// Calls that arrive while it is being opened wait for that one attempt.
    sender: OnceCell<Result<SendRequest<UploadReader>, DialError>>,
    max_streams: Rc<Cell<usize>>,
    retired: Cell<bool>,
    last_used: Cell<Instant>,
    last_answer: Cell<Instant>,
}

impl Channel {
    pub(super) fn new(now: Instant) -> Rc<Self> {
        Rc::new(Self {
            sender: OnceCell::new(),
            max_streams: Rc::new(Cell::new(MAX_STREAMS)),
            retired: Cell::new(false),
            last_used: Cell::new(now),
            last_answer: Cell::new(now),
        })
    }

    pub(super) fn is_usable(&self) -> bool {
        let is_open =
            |sender: &Result<SendRequest<_>, _>| sender.as_ref().is_ok_and(|s| !s.is_closed());
        !self.retired.get() && self.sender.get().is_none_or(is_open)
    }

    pub(super) fn has_room(self: &Rc<Self>) -> bool {
        Rc::strong_count(self) <= self.max_streams.get()
    }

    pub(super) fn idle_for(self: &Rc<Self>, now: Instant) -> Duration {
        if Rc::strong_count(self) > 1 {
            self.last_used.set(now);
        }
        now.saturating_duration_since(self.last_used.get())
    }

    async fn connect(
        &self,
        service: &Service,
        endpoint: &Endpoint,
    ) -> Result<SendRequest<UploadReader>, DialError> {
        let stream = endpoint.dial.connect(true, service.policy.connect_timeout).await?;
        service.metrics.count(Event::Connection);
        let handshake = Builder::new(LocalExecutor)
            .max_header_list_size(sizes::BUFFER as u32)
            .max_send_buf_size(sizes::BUFFER)
            .initial_stream_window_size(sizes::STREAM_WINDOW)
            .initial_connection_window_size(sizes::CONNECTION_WINDOW)
            .handshake(TokioIo::new(stream));
        let (sender, driver) = handshake.await.map_err(|e| DialError::Connect(e.to_string()))?;
        let max_streams = Rc::clone(&self.max_streams);
        tokio::task::spawn_local(async move {
            let mut driver = pin!(driver);
            poll_fn(|cx| {
                max_streams.set(driver.current_max_send_streams().clamp(1, MAX_STREAMS));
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
        service: &Service,
        endpoint: &Endpoint,
    ) -> Result<SendRequest<UploadReader>, DialError> {
        let connect = || Box::pin(self.channel.connect(service, endpoint));
        self.channel.sender.get_or_init(connect).await.clone()
    }

    pub fn answered(&mut self) {
        self.waiting_since = None;
        self.channel.last_answer.set(Instant::now());
    }

    /// The streams under way carry on.
    pub fn retire_channel(&self) {
        self.channel.retired.set(true);
    }
}

impl Drop for StreamHold {
    fn drop(&mut self) {
        let silent_since =
            self.waiting_since.map(|since| since.max(self.channel.last_answer.get()));
        if silent_since.is_some_and(|since| since.elapsed() >= SUSPECT_AFTER) {
            self.retire_channel();
        }
    }
}
