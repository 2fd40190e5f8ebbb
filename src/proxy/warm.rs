//! Connecting to a service's instances before its first call.

use std::{collections::HashSet, rc::Rc, sync::Arc, time::Instant};

use super::{Worker, pool::Http1};
use crate::{catalog::Target, rules::Protocol};

/// Of a larger service, the first calls would use only a few instances anyway.
const MAX_INSTANCES: usize = 64;

/// Opens one connection to each instance of the services with `warm`, as it appears.
pub async fn keep_warm(worker: Rc<Worker>) {
    let (mut changes, mut warmed) = (worker.catalog.changes(), HashSet::new());
    loop {
        let mut present = HashSet::new();
        let snapshot = worker.catalog.snapshot().clone();
        let warm = snapshot.services().filter(|service| service.spec.policy.warm);
        for target in warm.map(|service| service.whole()) {
            for (index, endpoint) in target.endpoints.iter().enumerate().take(MAX_INSTANCES) {
                present.insert(endpoint.pool_key);
                if !warmed.contains(&endpoint.pool_key) {
                    tokio::task::spawn_local(connect(
                        Rc::clone(&worker),
                        Arc::clone(target),
                        index,
                    ));
                }
            }
        }
        drop(snapshot);
        warmed = present;
        if changes.changed().await.is_err() {
            return;
        }
    }
}

async fn connect(worker: Rc<Worker>, target: Arc<Target>, index: usize) {
    let endpoint = &target.endpoints[index];
    let connected = if target.policy.protocol == Protocol::Http2 {
        let mut hold = worker.pool.stream(endpoint, Instant::now());
        hold.sender(&target, endpoint).await.map(|_| hold.answered())
    } else {
        let connection = Http1::connect(&target, endpoint).await;
        connection.map(|connection| worker.pool.put(endpoint, connection, Instant::now()))
    };
    if let Err(error) = connected {
        tracing::debug!(service = %target.name, endpoint = %endpoint.instance.address, %error, "cannot warm");
    }
}
