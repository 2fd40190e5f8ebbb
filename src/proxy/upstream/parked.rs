//! An authenticated connection between its owner's calls.
//!
//! The pool's sweep never sees it, and its owner may be idle for hours. So a task watches it, and
//! closes it when the instance does.

use std::future::poll_fn;

use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use super::http1::Http1;
use crate::task::spawn_local;

pub struct Parked {
    /// Dropping it asks the task for the connection.
    wanted: oneshot::Sender<()>,
    task: AbortOnDropHandle<Option<Box<Http1>>>,
}

impl Parked {
    /// `finished` gives the connection once its last exchange has ended.
    pub fn new(finished: impl Future<Output = Option<Box<Http1>>> + 'static) -> Self {
        let (wanted, is_wanted) = oneshot::channel();
        let watch = async move {
            let mut connection = finished.await?;
            tokio::select! {
                () = poll_fn(|cx| connection.poll_closed(cx)) => None,
                _ = is_wanted => Some(connection),
            }
        };
        Self { wanted, task: AbortOnDropHandle::new(spawn_local(watch)) }
    }

    /// The connection, if it is still open.
    pub async fn resume(self) -> Option<Box<Http1>> {
        drop(self.wanted);
        let mut connection = self.task.await.ok()??;
        connection.is_ready().then_some(connection)
    }
}
