//! The data path: listeners, calls, attempts, pools and bodies.
//!
//! Each worker is one thread with a single-threaded runtime and a pool of its own, so a call never
//! changes threads, and nothing here needs to be `Send`. [`handle::handle`] is the way in.

mod alarm;
mod attempts;
mod batched;
mod body;
mod call;
mod cancels;
mod capture;
mod collapse;
mod connection;
mod deadlines;
mod dial;
mod exchange;
mod explain;
mod fallback;
mod fault;
mod filters;
mod handle;
mod inbound;
mod listen;
mod naming;
mod patient;
mod pool;
mod room;
mod slow;
mod tunnel;
mod waits;
mod warm;

use std::{io, pin::Pin, rc::Rc, sync::Arc, thread};

use bytes::Bytes;
pub use explain::explain;
use http::{Response, Uri};
use hyper::rt::Executor;
pub use inbound::{AppProtocol, Inbound};
pub use listen::{Listener, Purpose};
use tokio::{
    runtime::{Builder, LocalOptions},
    sync::mpsc,
    task::spawn_local,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{collapse::Flights, listen::Accepted, pool::Pool, room::Room};
use crate::{catalog::Catalog, observe::Observers};

/// Connections that may wait for their worker to take them.
const HAND_OVER: usize = 256;

/// Pages that the proxy answers itself, at paths that name no service.
pub trait Pages: Send + Sync {
    fn has(&self, path: &str) -> bool;
    fn answer<'a>(&'a self, uri: &'a Uri) -> Pin<Box<dyn Future<Output = Response<Bytes>> + 'a>>;
}

pub struct Proxy {
    stopping: CancellationToken,
    tasks: TaskTracker,
}

/// What the calls on one thread share.
struct Worker {
    catalog: Arc<Catalog>,
    pages: Option<Arc<dyn Pages>>,
    observers: Arc<Observers>,
    pool: Rc<Pool>,
    flights: Flights,
    stopping: CancellationToken,
    /// The connections and tunnels that a stop waits for.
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
        dial::never_to(&listeners);
        let mut accepting = Some((listeners, inboxes));
        for (number, inbox) in receivers.into_iter().enumerate() {
            let (catalog, pages, accepting) =
                (Arc::clone(catalog), pages.clone(), accepting.take());
            let (stopping, tasks) = (proxy.stopping.clone(), proxy.tasks.clone());
            let observers = Arc::clone(observers);
            let (started, start) = std::sync::mpsc::channel();
            thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                let runtime =
                    Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
                let running = runtime.and_then(|runtime| {
                    runtime.block_on(async {
                        let (pool, flights) = (Pool::new(), Flights::default());
                        let worker = Rc::new(Worker {
                            catalog,
                            pages,
                            observers,
                            pool,
                            flights,
                            stopping,
                            tasks,
                        });
                        worker.start(accepting, inbox)?;
                        let _ = started.send(Ok(()));
                        // The process exits around this thread.
                        std::future::pending().await
                    })
                });
                let _ = started.send(running);
            })?;
            start.recv().map_err(io::Error::other)??;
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

impl Worker {
    fn start(
        self: Rc<Self>,
        accepting: Option<(Vec<Listener>, Vec<mpsc::Sender<Accepted>>)>,
        mut inbox: mpsc::Receiver<Accepted>,
    ) -> io::Result<()> {
        let (listeners, inboxes) = accepting.unwrap_or_default();
        crate::observe::ProcessMetrics::count_tasks_here();
        let room = Room::new();
        for listener in listeners {
            let accepting = listener.accept(inboxes.clone(), room.clone())?;
            self.spawn(self.stopping.clone().run_until_cancelled_owned(accepting));
        }
        spawn_local(batched::send_batches());
        spawn_local(crate::allocator::keep_giving_back());
        spawn_local(warm::keep_warm(Rc::clone(&self)));
        Rc::clone(&self).spawn(async move {
            while let Some(accepted) = inbox.recv().await {
                accepted.serve(&self);
            }
        });
        Ok(())
    }

    /// Runs a task that a stop waits for.
    fn spawn(&self, task: impl Future + 'static) {
        spawn_local(self.tasks.track_future(task));
    }
}

/// Lets hyper's HTTP/2 spawn onto the worker's own thread.
#[derive(Clone, Copy)]
struct LocalExecutor;

impl<F: Future + 'static> Executor<F> for LocalExecutor {
    fn execute(&self, task: F) {
        spawn_local(task);
    }
}

#[cfg(any(fuzzing, test))]
pub fn read_opening(bytes: &[u8]) {
    capture::opening::Opening::of(bytes);
}

#[cfg(any(fuzzing, test))]
pub fn read_headers(headers: &mut http::HeaderMap) {
    let _ = (call::grpc::timeout(headers), call::headers::requested_upgrade(headers));
    call::headers::join_cookies(headers);
    call::headers::remove_hop_by_hop(headers);
}

/// Sizes that hold on both sides of the proxy.
mod sizes {
    /// For HTTP/1, the most that is buffered in one direction. For both versions, the largest head.
    pub const BUFFER: usize = 128 << 10;
    pub const STREAM_WINDOW: u32 = 256 << 10;
    /// Many streams' worth, so that stalled streams do not hold up the others.
    pub const CONNECTION_WINDOW: u32 = 32 << 20;
}
