//! Connecting to a service's instances before its first call.

use std::{collections::HashSet, rc::Rc, sync::Arc, time::Instant};

use super::{Pool, http1::Http1};
use crate::{
    catalog::{Catalog, Target},
    rules::Protocol,
    task::spawn_local,
};

/// Of a larger service, the first calls would use only a few instances anyway.
const MAX_INSTANCES: usize = 64;

/// Opens one connection to each instance of the services with `warm`, as it appears.
pub async fn keep_warm(catalog: Arc<Catalog>, pool: Rc<Pool>) {
    let (mut changes, mut warmed) = (catalog.changes(), HashSet::new());
    loop {
        let mut present = HashSet::new();
        let snapshot = catalog.snapshot().clone();
        let warm = snapshot.services().filter(|service| service.spec.policy.warm);
        for target in warm.map(|service| service.whole()) {
            for (index, endpoint) in target.endpoints.iter().enumerate().take(MAX_INSTANCES) {
                present.insert(endpoint.pool_key);
                if !warmed.contains(&endpoint.pool_key) {
                    spawn_local(connect(Rc::clone(&pool), Arc::clone(target), index));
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

async fn connect(pool: Rc<Pool>, target: Arc<Target>, index: usize) {
    let endpoint = &target.endpoints[index];
    let connected = if target.policy.protocol == Protocol::Http2 {
        let mut hold = pool.stream(endpoint, Instant::now());
        hold.sender(&target, endpoint).await.map(|_| hold.answered())
    } else {
        let connection = Http1::connect(&target, endpoint).await;
        connection.map(|connection| pool.put(endpoint, connection, Instant::now()))
    };
    if let Err(error) = connected {
        tracing::debug!(service = %target.name, endpoint = %endpoint.instance.address, %error, "cannot warm");
    }
}
