//! How many callers' connections the proxy takes, so that its own never lack a descriptor.

use std::{sync::Arc, time::Duration};

use tokio::{
    io::{self, AsyncWriteExt},
    net::TcpStream,
    sync::{OwnedSemaphorePermit, Semaphore},
    task::spawn_local,
    time::timeout,
};

use super::{Purpose, fault};
use crate::{log_limit, model::Category, net};

/// Descriptors for connections to instances, and for everything else.
const KEPT_BACK: usize = 4096;
const REFUSALS_AT_ONCE: usize = 8;
/// A close with the request unread would be a reset, and the caller could lose the answer.
const REFUSAL_TIME: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Room {
    places: usize,
    all: Arc<Semaphore>,
    /// Other hosts must leave the app some of them.
    inbound: Arc<Semaphore>,
    refusals: Arc<Semaphore>,
}

pub struct Place {
    _permits: (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>),
}

impl Room {
    pub fn new() -> Self {
        let limit = net::descriptor_limit();
        let places = limit - (limit * 5 / 8).min(KEPT_BACK);
        let [all, inbound, refusals] =
            [places, places * 3 / 4, REFUSALS_AT_ONCE].map(|n| Arc::new(Semaphore::new(n)));
        Self { places, all, inbound, refusals }
    }

    pub fn enter(&self, purpose: &Purpose) -> Option<Place> {
        let take = |from: &Arc<Semaphore>| Arc::clone(from).try_acquire_owned().ok();
        let inbound =
            if matches!(purpose, Purpose::Inbound(_)) { Some(take(&self.inbound)?) } else { None };
        Some(Place { _permits: (take(&self.all)?, inbound) })
    }

    /// Only a port that is known to speak HTTP can say why.
    pub fn refuse(&self, mut stream: TcpStream, purpose: &Purpose) {
        metrics::counter!("outrigger_connections_refused_total").increment(1);
        if log_limit::is_due("no room") {
            tracing::warn!(
                limit = self.places,
                "too many connections; raise the limit on open files"
            );
        }
        let (Purpose::Calls, Ok(turn)) = (purpose, Arc::clone(&self.refusals).try_acquire_owned())
        else {
            return;
        };
        let detail = format!(
            "the sidecar has {} connections, its limit; raise the limit on open files",
            self.places
        );
        spawn_local(timeout(REFUSAL_TIME, async move {
            let _turn = turn;
            stream
                .write_all(&fault::on_the_wire(
                    Category::Overloaded.status(),
                    Category::Overloaded,
                    &detail,
                ))
                .await?;
            stream.shutdown().await?;
            io::copy(&mut stream, &mut io::sink()).await
        }));
    }
}
