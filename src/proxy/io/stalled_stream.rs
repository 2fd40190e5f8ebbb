//! A caller that leaves a response unread in HTTP/2.

use std::{
    cell::Cell,
    future::poll_fn,
    task::Poll,
    time::{Duration, Instant},
};

use hyper::rt::Executor;
use tokio::task::spawn_local;

use super::lazy::LazyTimer;

tokio::task_local! {
    static UNREAD: Unread;
}

#[derive(Default)]
struct Unread {
    limit: Cell<Option<Duration>>,
    /// Set while the stream's next move is the caller's, and then with the time since when.
    since: Cell<Option<Option<Instant>>>,
}

/// How long the caller may leave a frame unread. In HTTP/1 these two do nothing.
pub fn allow(limit: Option<Duration>) {
    let _ = UNREAD.try_with(|unread| unread.limit.set(limit));
}

/// Whether hyper has been given a frame, which the caller may have no room for.
pub fn note_frame(is_given: bool) {
    let _ = UNREAD.try_with(|unread| unread.since.set(is_given.then_some(None)));
}

/// Runs each of a caller's HTTP/2 streams, and cancels one that it leaves unread. hyper does not
/// poll a body while its stream's window is shut, so the body cannot do that itself.
#[derive(Clone, Copy)]
pub struct StreamExecutor;

impl<F: Future + 'static> Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        let mut stream = Box::pin(stream);
        let mut timer = LazyTimer::default();
        let watched = poll_fn(move |cx| {
            if stream.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            let deadline = UNREAD.with(|unread| {
                let since = unread.since.get()?.unwrap_or_else(Instant::now);
                unread.since.set(Some(Some(since)));
                Some(since + unread.limit.get()?)
            });
            deadline.map_or(Poll::Pending, |deadline| timer.poll(deadline, cx))
        });
        spawn_local(UNREAD.scope(Unread::default(), watched));
    }
}
