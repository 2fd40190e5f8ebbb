//! The registry's state, and its upkeep.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{listings::Listings, store::Store};

const EVICTION_PASS: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct EmbeddedRegistry(pub(super) Arc<Shared>);

pub(super) struct Shared {
    id: u128,
    pub store: Mutex<Store>,
    pub listings: Mutex<Listings>,
}

impl EmbeddedRegistry {
    pub fn new(self_preservation: bool) -> Self {
        let store = Mutex::new(Store::new(self_preservation));
        Self(Arc::new(Shared { id: fastrand::u128(..), store, listings: Mutex::default() }))
    }

    /// By which a sidecar can tell whether this is the registry that it was given.
    pub fn id(&self) -> String {
        format!("{:032x}", self.0.id)
    }

    /// Runs for ever.
    pub async fn expire_leases(self) {
        let mut due = Instant::now();
        loop {
            tokio::time::sleep_until(due.into()).await;
            let (mut store, now) = (self.0.store.lock(), Instant::now());
            store.allow_for_pause(now.saturating_duration_since(due), now);
            store.expire(now);
            due = now + EVICTION_PASS;
            metrics::gauge!("outrigger_registry_instances").set(store.len() as f64);
            let preserving = u8::from(store.is_preserving());
            metrics::gauge!("outrigger_registry_self_preservation").set(preserving);
        }
    }
}
