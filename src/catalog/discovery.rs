//! Instances, from the control plane while it supplies them and from the registry otherwise.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Catalog, Snapshot, service::Origin, snapshot::Answering};
use crate::{
    model::{ClusterServices, Directory, Instances, Offered, ServiceName},
    registry::{Fetched, RegistryCache},
};

const LONGEST_TIDY_INTERVAL: Duration = Duration::from_secs(10);

impl Catalog {
    /// Takes what came of asking the registry itself.
    pub fn take_fetch(&self, fetched: Fetched) {
        if !fetched.is_failure() {
            *self.confirmed.lock() = Some(Instant::now());
        }
        if !matches!(fetched, Fetched::Changed(_)) && !self.snapshot().streamed {
            self.cache.lock().set_doubt(fetched.is_failure());
        }
        match fetched {
            Fetched::Changed(listing) => self.change_cache(|next, cache| {
                if !next.streamed {
                    (next.awaited.registry, next.awaited.answering) = (false, Answering::First);
                    next.offered = Arc::clone(&listing.unread);
                    if let Some(services) = &listing.cluster_services {
                        next.cluster_services = Arc::clone(services);
                    }
                    // Nothing would keep the others up to date.
                    cache.retain(|name| {
                        !next.offered.contains_key(name)
                            || listing.directory.contains_key(name)
                            || next.active(name.as_str()).is_some()
                    });
                    cache.replace(listing, Instant::now());
                }
            }),
            Fetched::Unchanged => {}
            Fetched::Impaired => self.set_answering(Answering::Another),
            Fetched::Failed => self.set_answering(Answering::None),
        }
    }

    fn set_answering(&self, answering: Answering) {
        if self.snapshot().awaited.answering != answering {
            self.update(|next, _| next.awaited.answering = answering);
        }
    }

    /// Takes the names that the control plane offers. From then on it supplies the instances, of
    /// the services in [`Snapshot::interests`] only.
    pub fn set_offered(&self, names: Arc<Offered>, cluster_services: Arc<ClusterServices>) {
        self.change_cache(|next, cache| {
            next.cluster_services = cluster_services;
            (next.streamed, next.awaited.registry, next.offered) = (true, false, names);
            cache.retain(|name| next.active(name.as_str()).is_some());
        });
    }

    /// Takes one service's instances from the control plane. `has_left` tests an id that is missing.
    pub fn set_instances(
        &self,
        name: ServiceName,
        instances: Instances,
        has_left: &dyn Fn(&str) -> bool,
    ) {
        self.change_cache(|_, cache| cache.set(name, instances, has_left, Instant::now()));
    }

    /// Forgets the instances of services that are no longer followed, before they grow stale.
    pub fn forget(&self, names: &[ServiceName]) {
        self.change_cache(|_, cache| cache.retain(|name| !names.contains(name)));
    }

    /// The stream has ended, could not be opened, or has lost its registry. Everything that it brought stays.
    pub fn control_is_away(&self) {
        if self.snapshot().streamed {
            *self.confirmed.lock() = Some(Instant::now());
            self.cache.lock().set_doubt(true);
        }
        if self.snapshot().streamed || self.snapshot().awaited.control_first_try {
            self.update(|next, _| (next.streamed, next.awaited.control_first_try) = (false, false));
        }
    }

    /// How long ago a source last vouched for the instances, or else the time since start.
    pub fn endpoints_age(&self) -> Option<Duration> {
        self.confirmed
            .lock()
            .map(|at| if self.snapshot().streamed { Duration::ZERO } else { at.elapsed() })
    }

    /// Starts from what an earlier run knew, and the services that it was calling.
    pub fn restore(&self, directory: Directory, called: &[ServiceName]) {
        self.change_cache(|_, cache| *cache = RegistryCache::restored(directory));
        self.update(|next, _| called.iter().for_each(|name| drop(next.activate(name.as_str()))));
    }

    /// For ever: ends what has run its time, and lets go of streamed services idle for `idle`.
    pub async fn tidy(self: Arc<Self>, idle: Option<Duration>) {
        let mut last_used: HashMap<ServiceName, (u64, Instant)> = HashMap::new();
        loop {
            tokio::time::sleep(
                idle.map_or(LONGEST_TIDY_INTERVAL, |i| (i / 4).min(LONGEST_TIDY_INTERVAL)),
            )
            .await;
            let (now, snapshot) = (Instant::now(), self.snapshot.load_full());
            let uses = snapshot.interests().map(|service| {
                let (name, calls) = (&service.spec.name, service.metrics.calls.total());
                let is_quiet = !snapshot.is_kept(service) && service.scopes.calls() == (0, 0);
                let before = last_used.get(name).filter(|(before, _)| is_quiet && *before == calls);
                (name.clone(), before.copied().unwrap_or((calls, now)))
            });
            last_used = uses.collect();
            // Without the stream, what is let go could not be had again.
            let is_idle = |since| snapshot.streamed && idle.is_some_and(|idle| now >= since + idle);
            let released: HashSet<_> = last_used
                .iter()
                .filter(|(_, (_, at))| is_idle(*at))
                .map(|(name, _)| name)
                .collect();
            let has_departed =
                snapshot.services().any(|s| matches!(s.spec.origin, Origin::Departed(_)));
            let expired = self.cache.lock().expire(now);
            if expired || has_departed || !released.is_empty() {
                self.change_cache(|next, cache| {
                    released.iter().for_each(|name| next.deactivate(name));
                    cache.retain(|name| !released.contains(name));
                });
            }
        }
    }

    fn change_cache(&self, change: impl FnOnce(&mut Snapshot, &mut RegistryCache)) {
        self.update(|next, cache| {
            change(next, cache);
            next.set_directory(Arc::clone(cache.directory()));
        });
    }
}
