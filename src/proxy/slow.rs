//! A caller that leaves a response unread in HTTP/2.

use std::{
    cell::Cell,
    future::poll_fn,
    task::Poll,
    time::{Duration, Instant},
};

use hyper::rt::Executor;
use tokio::task::spawn_local;

use super::alarm::Alarm;

tokio::task_local! {
    /// While the stream's next move is the caller's: how long it may take, and since when.
    static UNREAD: Cell<Option<(Duration, Option<Instant>)>>;
}

/// With a limit, hyper has a frame that the caller may have no room for. In HTTP/1 this does nothing.
pub fn wait_for_caller(limit: Option<Duration>) {
    let _ = UNREAD.try_with(|unread| unread.set(limit.map(|limit| (limit, None))));
}

/// Runs each of a caller's HTTP/2 streams, and cancels one that it leaves unread. hyper does not
/// poll a body while its stream's window is shut, so the body cannot do that itself.
#[derive(Clone, Copy)]
pub struct StreamExecutor;

impl<F: Future + 'static> Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        let mut stream = Box::pin(stream);
        let mut alarm = Alarm::default();
        let watched = poll_fn(move |cx| {
            if stream.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            let Some((limit, since)) = UNREAD.with(Cell::get) else { return Poll::Pending };
            let since = since.unwrap_or_else(Instant::now);
            UNREAD.with(|unread| unread.set(Some((limit, Some(since)))));
            alarm.poll(since + limit, cx)
        });
        spawn_local(UNREAD.scope(Cell::new(None), watched));
    }
}
