//! Following a caller's bytes from one request's head, or one HTTP/2 frame, to the next.

use std::{sync::Arc, task::Waker};

use http::{Method, Request, Version, header::UPGRADE};
use parking_lot::Mutex;

use super::{
    chunks::Chunks,
    http2_target::{self, Frame},
    request_head::{Head, judge},
};

pub struct Framing {
    pub next: Next,
    pub is_first: bool,
    /// Whether the latest head's response can end HTTP on the connection.
    may_switch: bool,
    switch: Switch,
}

#[derive(Clone, Copy)]
pub enum Next {
    Head,
    Body(u64),
    Chunks(Chunks),
    /// It depends on the response.
    Undecided,
    /// An HTTP/2 frame, after this many bytes.
    Frame(usize),
    /// A tunnel.
    Anything,
    /// After a refusal.
    Nothing,
}

/// Tells the guard whether the response to a CONNECT or an `Upgrade` has ended HTTP.
#[derive(Clone, Default)]
pub struct Switch(Arc<Mutex<(Option<bool>, Option<Waker>)>>);

/// Whether the guard waits for a decision after this request.
pub fn may_switch<B>(request: &Request<B>) -> bool {
    request.version() != Version::HTTP_2
        && (request.method() == Method::CONNECT || request.headers().contains_key(UPGRADE))
}

impl Switch {
    pub fn decide(&self, has_switched: bool) {
        let (decision, waiting) = &mut *self.0.lock();
        *decision = Some(has_switched);
        waiting.take().into_iter().for_each(Waker::wake);
    }
}

impl Framing {
    pub fn new(switch: Switch) -> Self {
        Self { next: Next::Head, is_first: true, may_switch: false, switch }
    }

    pub fn wake_when_decided(&self, waker: &Waker) {
        self.switch.0.lock().1 = Some(waker.clone());
    }

    /// Goes past the first bytes that hyper may have as they are, and returns how many those are.
    pub fn pass(&mut self, bytes: &[u8]) -> usize {
        let mut at = 0;
        while at < bytes.len() {
            let rest = &bytes[at..];
            at += match &mut self.next {
                Next::Head if let Ok(Some(head)) = judge(rest) => self.begin(&head),
                Next::Body(left) => {
                    let (left, count) = (*left, (*left).min(rest.len() as u64));
                    self.expect_body(left - count);
                    count as usize
                }
                Next::Chunks(chunks) => {
                    chunks.end_in(rest).inspect(|_| self.expect_body(0)).unwrap_or(rest.len())
                }
                Next::Undecided if let Some(has_switched) = self.switch.0.lock().0.take() => {
                    self.next = if has_switched { Next::Anything } else { Next::Head };
                    0
                }
                Next::Frame(left @ 0) if let Frame::Sound(length) = http2_target::frame(rest) => {
                    *left = length;
                    0
                }
                Next::Frame(left @ 1..) => {
                    let count = rest.len().min(*left);
                    *left -= count;
                    count
                }
                Next::Anything => rest.len(),
                _ => break,
            };
        }
        at
    }

    pub fn begin(&mut self, head: &Head) -> usize {
        (self.is_first, self.may_switch) = (false, head.may_switch);
        match head.body_length {
            Some(length) => self.expect_body(length),
            None => self.next = Next::Chunks(Chunks::START),
        }
        head.length
    }

    fn expect_body(&mut self, length: u64) {
        self.next = match length {
            0 if self.may_switch => Next::Undecided,
            0 => Next::Head,
            _ => Next::Body(length),
        };
    }
}
