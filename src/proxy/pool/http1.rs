//! An HTTP/1 connection to an instance.
//!
//! It has no task of its own. The call that uses it polls it, which spares every request two
//! trips through the scheduler, and lets the connection close the moment its call is dropped.

use std::{
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
    time::Instant,
};

use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::coop::unconstrained;

use super::read_first::ReadFirst;
use crate::{
    catalog::{Endpoint, Target},
    net::DialError,
    observe::OpenConnection,
    proxy::{body::UploadReader, dial, sizes},
};

pub struct Http1 {
    pub sender: SendRequest<UploadReader>,
    pub opened: Instant,
    _open: OpenConnection,
    /// `None` once the connection has ended.
    driver: Option<Pin<Box<dyn Future<Output = hyper::Result<()>>>>>,
}

/// Polls with a waker that does nothing, for what only the connection's own progress can make
/// ready. tokio's budget is lifted, since it would answer "not yet" and wake that waker.
pub fn poll_once<F: Future>(future: F) -> Poll<F::Output> {
    pin!(unconstrained(future)).poll(&mut Context::from_waker(Waker::noop()))
}

impl Http1 {
    pub async fn connect(target: &Target, endpoint: &Endpoint) -> Result<Box<Self>, DialError> {
        let stream = dial::for_calls(&endpoint.dial, false, target.policy.connect_timeout).await?;
        let _open = target.metrics.open_connection();
        let handshake = Builder::new()
            .max_buf_size(sizes::BUFFER)
            .preserve_header_case(target.policy.preserve_header_case)
            .handshake(TokioIo::new(ReadFirst::new(stream)));
        let (sender, driver) = handshake.await.map_err(|e| DialError::Connect(e.to_string()))?;
        Ok(Box::new(Self {
            sender,
            opened: Instant::now(),
            _open,
            driver: Some(Box::pin(driver.with_upgrades())),
        }))
    }

    /// Moves bytes. Ready once the connection has ended; an error goes to whoever waits on it.
    pub fn poll_drive(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.driver.as_mut().is_some_and(|driver| driver.as_mut().poll(cx).is_pending()) {
            return Poll::Pending;
        }
        self.driver = None;
        Poll::Ready(())
    }

    /// Carries the current exchange to its end, and closes.
    pub async fn finish(self) {
        drop(self.sender);
        if let Some(driver) = self.driver {
            let _ = driver.await;
        }
    }

    /// Whether it is open and between requests. This costs no system call unless the socket has
    /// news, and it detaches the connection from the task that last used it.
    pub fn is_ready(&mut self) -> bool {
        poll_once(std::future::poll_fn(|cx| self.poll_drive(cx))).is_pending()
            && self.sender.is_ready()
    }
}
