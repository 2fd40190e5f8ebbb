//! An HTTP/1 connection to an instance.
//!
//! It has no task of its own. The call that uses it polls it, which spares every request two
//! trips through the scheduler, and lets the connection close the moment its call is dropped.

use std::{
    future::poll_fn,
    pin::Pin,
    rc::Weak,
    task::{Context, Poll},
    time::Instant,
};

use hyper::client::conn::http1::SendRequest;
use hyper_util::rt::TokioIo;

use super::{dial, read_first::ReadFirst};
use crate::{
    catalog::{Endpoint, Target},
    net::{DialError, ExpectsHead, Repaired, lenient_client},
    observe::OpenConnection,
    proxy::{
        call::{Caller, UploadReader},
        io::poll_once,
    },
};

pub struct Http1 {
    pub sender: SendRequest<UploadReader>,
    pub opened: Instant,
    pub expects_head: ExpectsHead,
    /// Set once it has carried credentials that authenticate the connection itself.
    pub owner: Option<Weak<Caller>>,
    _open: OpenConnection,
    /// `None` once the connection has ended.
    driver: Option<Pin<Box<dyn Future<Output = hyper::Result<()>>>>>,
}

impl Http1 {
    pub async fn connect(target: &Target, endpoint: &Endpoint) -> Result<Box<Self>, DialError> {
        let stream = dial::for_calls(&endpoint.dial, false, target.policy.connect_timeout).await?;
        let _open = target.metrics.open_connection();
        let (stream, expects_head) = Repaired::new(ReadFirst::new(stream));
        let handshake = lenient_client()
            .preserve_header_case(target.policy.preserve_header_case)
            .handshake(TokioIo::new(stream));
        let (sender, driver) = handshake.await.map_err(|e| DialError::Connect(e.to_string()))?;
        Ok(Box::new(Self {
            sender,
            opened: Instant::now(),
            expects_head,
            owner: None,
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

    /// Carries the current exchange to its end. One without an owner then closes.
    pub async fn finish(mut self: Box<Self>) -> Option<Box<Self>> {
        if self.owner.is_none() {
            drop(self.sender);
            let _ = self.driver?.await;
            return None;
        }
        let has_ended = |cx: &mut Context<'_>| match self.poll_drive(cx) {
            Poll::Pending if self.sender.is_ready() => Poll::Ready(false),
            driven => driven.map(|()| true),
        };
        (!poll_fn(has_ended).await).then_some(self)
    }

    /// Whether it is open and between requests. This costs no system call unless the socket has
    /// news, and it detaches the connection from the task that last used it.
    pub fn is_ready(&mut self) -> bool {
        poll_once(poll_fn(|cx| self.poll_drive(cx))).is_pending() && self.sender.is_ready()
    }
}
