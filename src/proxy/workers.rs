//! Starting and stopping the worker threads.

use std::{io, rc::Rc, sync::Arc, thread};

use tokio::{
    runtime::{Builder, LocalOptions},
    sync::mpsc,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    listeners::{self, Listener, Pages},
    pipeline::Worker,
};
use crate::{
    catalog::Catalog,
    observe::{Observers, ProcessMetrics},
    task::spawn_local,
};

/// Connections that may wait for their worker to take them.
const HAND_OVER: usize = 256;

pub struct Proxy {
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Proxy {
    /// Starts the workers. The first also accepts, and deals connections out in turn.
    pub fn start(
        catalog: &Arc<Catalog>,
        listeners: Vec<Listener>,
        pages: Option<Arc<dyn Pages>>,
        observers: &Arc<Observers>,
        workers: usize,
    ) -> io::Result<Self> {
        let proxy = Self { stopping: CancellationToken::new(), tasks: TaskTracker::new() };
        let (inboxes, receivers): (Vec<_>, Vec<_>) =
            (0..workers).map(|_| mpsc::channel(HAND_OVER)).unzip();
        let mut accepting = Some((listeners, inboxes));
        for (number, mut inbox) in receivers.into_iter().enumerate() {
            let (catalog, observers) = (Arc::clone(catalog), Arc::clone(observers));
            let (stopping, tasks) = (proxy.stopping.clone(), proxy.tasks.clone());
            let (pages, accepting) = (pages.clone(), accepting.take());
            spawn_thread(number, move || {
                let worker = Worker::start(catalog, observers, stopping, tasks);
                ProcessMetrics::count_tasks_here();
                spawn_local(crate::allocator::keep_giving_back());
                if let Some((listeners, inboxes)) = accepting {
                    listeners::listen(&worker, listeners, &inboxes)?;
                }
                Rc::clone(&worker).spawn(async move {
                    while let Some(accepted) = inbox.recv().await {
                        accepted.serve(&worker, &pages);
                    }
                });
                Ok(())
            })?;
        }
        Ok(proxy)
    }

    /// Stops taking calls, and waits for those in flight.
    pub async fn finish(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

/// Returns once `start` has run in the new thread's runtime.
fn spawn_thread(
    number: usize,
    start: impl FnOnce() -> io::Result<()> + Send + 'static,
) -> io::Result<()> {
    let (started, result) = std::sync::mpsc::channel();
    thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
        let runtime =
            Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
        let running = runtime.and_then(|runtime| {
            runtime.block_on(async {
                start()?;
                let _ = started.send(Ok(()));
                // The process exits around this thread.
                std::future::pending().await
            })
        });
        let _ = started.send(running);
    })?;
    result.recv().map_err(io::Error::other)?
}
