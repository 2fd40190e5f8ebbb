//! What the calls on one thread share.

use std::{net::IpAddr, rc::Rc, sync::Arc};

use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::collapse::Flights;
use crate::{
    catalog::Catalog,
    observe::Observers,
    proxy::{
        call::Caller,
        io::send_batches,
        upstream::{Pool, keep_warm},
    },
    task::spawn_local,
};

pub struct Worker {
    pub catalog: Arc<Catalog>,
    pub observers: Arc<Observers>,
    pub pool: Rc<Pool>,
    pub(super) flights: Flights,
    pub stopping: CancellationToken,
    /// The connections and tunnels that a stop waits for.
    tasks: TaskTracker,
}

impl Worker {
    pub fn start(
        catalog: Arc<Catalog>,
        observers: Arc<Observers>,
        stopping: CancellationToken,
        tasks: TaskTracker,
    ) -> Rc<Self> {
        let (pool, flights) = (Pool::new(), Flights::default());
        spawn_local(send_batches());
        spawn_local(keep_warm(Arc::clone(&catalog), Rc::clone(&pool)));
        Rc::new(Self { catalog, observers, pool, flights, stopping, tasks })
    }

    /// The caller of a new connection, under the rules that hold now.
    pub fn caller(&self, ip: IpAddr, own_port: u16) -> Caller {
        Caller::new(ip, own_port, self.catalog.snapshot().keeps_header_case)
    }

    /// Runs a task that a stop waits for.
    pub fn spawn(&self, task: impl Future + 'static) {
        spawn_local(self.tasks.track_future(task));
    }
}
