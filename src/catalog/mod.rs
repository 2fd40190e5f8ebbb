//! Rules and discovery, merged into the snapshot that requests read.
//!
//! A [`Service`] is built when it is first called, so a name that this app never uses costs only
//! its listing. What has been learnt about a service and its instances survives every swap.

mod endpoint;
mod layers;
mod lease;
mod permit;
mod service;
mod snapshot;
pub mod view;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::{ArcSwap, Guard};
pub use endpoint::{Endpoint, EndpointState};
pub use layers::Source;
pub use lease::{Lease, Tried};
use parking_lot::Mutex;
pub use permit::{Permit, Refusal};
pub use service::Service;
pub use snapshot::{Awaited, Snapshot};
use tokio::sync::watch;

use self::layers::Layers;
use crate::{
    document::Problem,
    model::{Address, Directory},
    proto,
};

/// How long after start a call may wait for the first word from the registry and control plane.
const START_UP: Duration = Duration::from_secs(5);

pub struct Catalog {
    snapshot: ArcSwap<Snapshot>,
    /// Held while the next snapshot is made from the current one. Nothing under it does I/O.
    swap: Mutex<()>,
    layers: Mutex<Layers>,
    changes: watch::Sender<()>,
    started_up: Instant,
}

impl Catalog {
    /// `zone` is the caller's own.
    pub fn new(zone: Option<&str>, awaited: Awaited) -> Arc<Self> {
        Arc::new(Self {
            snapshot: ArcSwap::from_pointee(Snapshot::new(zone, awaited)),
            swap: Mutex::default(),
            layers: Mutex::default(),
            changes: watch::Sender::new(()),
            started_up: Instant::now() + START_UP,
        })
    }

    pub fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        self.snapshot.load()
    }

    /// Signals each new snapshot.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// The service of that lower-case name, if rules or discovery know one.
    pub fn service(&self, name: &str) -> Option<Arc<Service>> {
        let snapshot = self.snapshot();
        match snapshot.active(name) {
            Some(service) => Some(Arc::clone(service)),
            None if snapshot.knows(name) => self.update(|next| next.activate(name)),
            None => None,
        }
    }

    /// A host outside the mesh as a service, if a rule lists it.
    pub fn external(&self, address: Address, secure: bool) -> Option<Arc<Service>> {
        let (snapshot, key) = (self.snapshot(), (address, secure));
        match snapshot.external(&key) {
            Some(service) => Some(Arc::clone(service)),
            None if snapshot.lists_external(&key.0) => {
                self.update(|next| next.activate_external(key))
            }
            None => None,
        }
    }

    /// Puts one source's rules in force, or reports why not and keeps those that are.
    pub fn set_rules(
        &self,
        source: Source,
        rules: Result<proto::Rules, Problem>,
    ) -> Result<(), Problem> {
        let mut layers = self.layers.lock();
        let compiled = layers.replace(source, rules);
        self.update(|next| {
            if source == Source::Control {
                next.awaited.hear_control();
            }
            next.set_rules(compiled?);
            Ok(())
        })
    }

    /// Takes a registry's answer; `None` says that nothing changed.
    pub fn set_directory(&self, directory: Option<Directory>) {
        if directory.is_some() || self.snapshot().has_departed() {
            self.update(|next| {
                next.awaited.registry = false;
                next.set_directory(directory);
            });
        }
    }

    /// The control plane cannot be reached, so known services need not wait for its rules.
    pub fn control_is_away(&self) {
        if self.snapshot().awaited.control_first_try {
            self.update(|next| next.awaited.control_first_try = false);
        }
    }

    /// Whether every source has answered, or has had its time to.
    pub fn is_ready(&self) -> bool {
        !self.snapshot().awaited.any() || Instant::now() >= self.started_up
    }

    /// Waits until the catalog is ready, or has instances of the service `name`.
    pub async fn wait_for(&self, name: &str) {
        let mut changes = self.changes();
        while !self.is_ready() && !self.snapshot().can_already_route(name) {
            let _ = tokio::time::timeout_at(self.started_up.into(), changes.changed()).await;
        }
    }

    fn update<T>(&self, change: impl FnOnce(&mut Snapshot) -> T) -> T {
        let _swapping = self.swap.lock();
        let mut next = Snapshot::clone(&self.snapshot());
        let result = change(&mut next);
        self.snapshot.store(Arc::new(next));
        self.changes.send_replace(());
        result
    }
}
