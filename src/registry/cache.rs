//! What a source lists, made safe against its forgetting.
//!
//! A registry that restarts serves a near-empty list until everyone's next heartbeat, and no
//! instance has gone at all. So what vanishes without a word is kept for a while, if it is most of
//! a service or the source has just been away. One that really is gone costs callers only a retry.
//! Others that vanish are let go, but remembered, in case the rest leave service before they are
//! listed again.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use super::Listing;
use crate::model::{Directory, Instance, Instances, ServiceName, Status, unix_millis};

/// Three heartbeats and a listing cache, at Eureka's defaults.
pub const GRACE: Duration = Duration::from_secs(120);

/// How long after an instance left service a cached listing may still show it as it was.
const CACHED_FOR_MILLIS: u64 = 90_000;

#[derive(Default)]
pub struct RegistryCache {
    directory: Arc<Directory>,
    holds: HashMap<ServiceName, Hold>,
    /// The services that are known only from an earlier run, which may have been long ago.
    restored: HashSet<ServiceName>,
    /// Those that have not been listed since the source was away, and may have restarted.
    doubted: HashSet<ServiceName>,
}

struct Hold {
    instances: Vec<Arc<Instance>>,
    /// It ends early once the source lists as many instances up as it did before.
    up_before: usize,
    until: Instant,
    /// Whether its instances are in the directory, and not just remembered.
    is_used: bool,
}

impl RegistryCache {
    pub fn restored(directory: Directory) -> Self {
        let restored = directory.keys().cloned().collect();
        Self { directory: directory.into(), restored, ..Self::default() }
    }

    /// With the instances that are held.
    pub fn directory(&self) -> &Arc<Directory> {
        &self.directory
    }

    /// Notes that the source is away, or that it is back and has nothing new.
    pub fn set_doubt(&mut self, is_away: bool) {
        self.doubted = self.directory.keys().take_while(|_| is_away).cloned().collect();
    }

    /// A service that is unread keeps the instances that it has, until a registry tells of one.
    pub fn replace(&mut self, listing: Listing, now: Instant) {
        let Listing { mut directory, accounted, unread, .. } = listing;
        for (name, cached) in Arc::clone(&self.directory).iter() {
            let has_word = || cached.iter().any(|one| accounted.contains(&one.id));
            if unread.contains_key(name) && !directory.contains_key(name) && !has_word() {
                directory.insert(name.clone(), Arc::clone(cached));
                continue;
            }
            let listed = keep_drains(cached, directory.get(name).cloned().unwrap_or_default());
            let padded = self.pad(name, listed, &|id| accounted.contains(id), now);
            if !padded.is_empty() {
                directory.insert(name.clone(), padded);
            }
        }
        self.directory = directory.into();
    }

    /// Replaces one service. `accounted` tests an id as [`Listing::accounted`] does.
    pub fn set(
        &mut self,
        name: ServiceName,
        listed: Instances,
        accounted: &dyn Fn(&str) -> bool,
        now: Instant,
    ) {
        let padded = self.pad(&name, listed, accounted, now);
        Arc::make_mut(&mut self.directory).insert(name, padded);
    }

    pub fn retain(&mut self, keep: impl Fn(&ServiceName) -> bool) {
        if !self.directory.keys().all(&keep) {
            let kept = self.directory.iter().filter(|(name, _)| keep(name));
            self.directory =
                Arc::new(kept.map(|(name, all)| (name.clone(), Arc::clone(all))).collect());
            self.holds.retain(|name, _| keep(name));
        }
    }

    /// Lets go of what has been held long enough, and returns whether there was any.
    pub fn expire(&mut self, now: Instant) -> bool {
        let over = self.holds.extract_if(|_, hold| now >= hold.until);
        let over: Vec<_> = over.filter(|(_, hold)| hold.is_used).collect();
        for (name, hold) in &over {
            let directory = Arc::make_mut(&mut self.directory);
            let Some(all) = directory.remove(name) else { continue };
            let listed: Instances = all[..all.len() - hold.instances.len()].into();
            directory.extend((!listed.is_empty()).then(|| (name.clone(), listed)));
        }
        !over.is_empty()
    }

    /// `listed`, followed by the instances that are held.
    fn pad(
        &mut self,
        name: &ServiceName,
        listed: Instances,
        accounted: &dyn Fn(&str) -> bool,
        now: Instant,
    ) -> Instances {
        let is_up = |instance: &&Arc<Instance>| instance.status == Status::Up;
        let before = self.directory.get(name).map_or(&[][..], |before| before);
        let (up_before, up) =
            (before.iter().filter(is_up).count(), listed.iter().filter(is_up).count());
        let (hold, is_doubted) = (self.holds.remove(name), self.doubted.remove(name));
        let outdates_saved = self.restored.remove(name) && up > 0;
        if outdates_saved || up >= hold.as_ref().map_or(up_before, |hold| hold.up_before) {
            return listed;
        }
        let ids: HashSet<_> = listed.iter().map(|instance| &instance.id).collect();
        let remembered = hold.iter().filter(|hold| !hold.is_used).flat_map(|hold| &hold.instances);
        let vanished = remembered.chain(before.iter().filter(is_up));
        let instances: Vec<_> =
            vanished.filter(|i| !ids.contains(&i.id) && !accounted(&i.id)).cloned().collect();
        let count = instances.len();
        if count == 0 {
            return listed;
        }
        let mut hold = match hold {
            Some(hold) => Hold { instances, ..hold },
            None => Hold { instances, up_before, until: now + GRACE, is_used: false },
        };
        if !hold.is_used && (is_doubted || count * 2 > up_before || count > up) {
            tracing::warn!(service = %name, count, "instances vanished from the registry; keeping them for now");
            (hold.is_used, hold.until) = (true, now + GRACE);
        }
        let padded = if hold.is_used {
            listed.iter().chain(&hold.instances).cloned().collect()
        } else {
            listed
        };
        self.holds.insert(name.clone(), hold);
        padded
    }
}

/// `listed`, but for the instances that are known to have left service since it was made.
fn keep_drains(cached: &Instances, listed: Instances) -> Instances {
    let is_recent = |i: &&Arc<Instance>| {
        i.status != Status::Up && i.revision.abs_diff(unix_millis()) < CACHED_FOR_MILLIS
    };
    let drained: HashMap<_, _> = cached.iter().filter(is_recent).map(|i| (&i.id, i)).collect();
    if drained.is_empty() {
        return listed;
    }
    let newest = |listed| {
        let listed: &Arc<Instance> = listed;
        drained
            .get(&listed.id)
            .copied()
            .filter(|cached| cached.revision > listed.revision)
            .unwrap_or(listed)
    };
    listed.iter().map(newest).cloned().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Address, Metadata};

    /// Takes a listing of the instances whose ids are the letters of `ids`, and returns those known.
    /// A capital is one that is DOWN.
    fn list(cache: &mut RegistryCache, ids: &str, accounted: &str, now: Instant) -> String {
        let instance = |id: char| {
            let status = if id.is_uppercase() { Status::Down } else { Status::Up };
            let id = id.to_ascii_lowercase();
            let address = Address::new("h", id as u16).unwrap();
            Arc::new(Instance {
                status,
                ..Instance::new(id.to_string(), address, Metadata::default())
            })
        };
        let service = (!ids.is_empty())
            .then(|| ("svc".parse().unwrap(), ids.chars().map(instance).collect()));
        let accounted = accounted.chars().map(|id| id.to_string().into()).collect();
        let directory = service.into_iter().collect();
        cache.replace(Listing { directory, accounted, ..Listing::default() }, now);
        ids_of(cache)
    }

    fn ids_of(cache: &RegistryCache) -> String {
        cache
            .directory()
            .values()
            .flat_map(|all| all.iter())
            .map(|instance| &*instance.id)
            .collect()
    }

    #[test]
    fn a_few_that_vanish_and_any_that_cancel_are_gone_at_once() {
        let (mut cache, now) = (RegistryCache::default(), Instant::now());
        list(&mut cache, "abcd", "", now);
        assert_eq!(list(&mut cache, "ab", "", now), "ab");
        list(&mut cache, "abcd", "", now);
        assert_eq!(list(&mut cache, "", "abcd", now), "");
    }

    #[test]
    fn a_mass_that_vanishes_is_kept_until_it_returns_cancels_or_is_replaced() {
        let (mut cache, now) = (RegistryCache::default(), Instant::now());
        list(&mut cache, "abc", "", now);
        assert_eq!(list(&mut cache, "", "", now), "abc");
        assert_eq!(list(&mut cache, "b", "", now), "bac");
        assert_eq!(list(&mut cache, "b", "a", now), "bc");
        assert_eq!(list(&mut cache, "bxy", "", now), "bxy");
    }

    #[test]
    fn a_few_that_vanish_come_back_if_the_rest_leave_service() {
        let after = |listings: &[(&str, &str)], wait| {
            let (mut cache, now) = (RegistryCache::default(), Instant::now());
            list(&mut cache, "abc", "", now);
            for (ids, accounted) in listings {
                list(&mut cache, ids, accounted, now);
            }
            assert!(!cache.expire(now + wait));
            list(&mut cache, "BC", "", now + wait)
        };
        assert_eq!(after(&[], Duration::ZERO), "bca");
        assert_eq!(after(&[("bc", ""), ("bC", "")], GRACE / 2), "bca");
        assert_eq!(after(&[("bc", "")], GRACE), "bc");
        assert_eq!(after(&[("bc", ""), ("bc", "a")], Duration::ZERO), "bc");
    }

    #[test]
    fn even_one_is_kept_if_it_vanishes_while_the_source_is_away() {
        let (mut cache, now) = (RegistryCache::default(), Instant::now());
        list(&mut cache, "abcde", "", now);
        cache.set_doubt(true);
        assert_eq!(list(&mut cache, "abc", "e", now), "abcd");
        assert_eq!(list(&mut cache, "abcde", "", now), "abcde");
        assert_eq!(list(&mut cache, "abcd", "", now), "abcd");
    }

    #[test]
    fn an_unread_service_keeps_its_instances_but_not_one_that_cancels() {
        let (mut cache, now) = (RegistryCache::default(), Instant::now());
        list(&mut cache, "a", "", now);
        let unread: Arc<_> = Arc::new([("svc".parse().unwrap(), Metadata::default())].into());
        for (accounted, expected) in [("b", "a"), ("a", "")] {
            let (accounted, unread) = ([accounted.into()].into(), Arc::clone(&unread));
            cache.replace(Listing { accounted, unread, ..Listing::default() }, now);
            assert!(!cache.expire(now + GRACE));
            assert_eq!(ids_of(&cache), expected);
        }
    }

    #[test]
    fn what_was_restored_gives_way_to_any_live_instance() {
        let (mut cache, now) = (RegistryCache::default(), Instant::now());
        list(&mut cache, "abc", "", now);
        let restored = || RegistryCache::restored(Directory::clone(cache.directory()));
        assert_eq!(list(&mut restored(), "x", "", now), "x");
        assert_eq!(list(&mut restored(), "", "", now), "abc");
    }

    #[test]
    fn an_older_listing_does_not_undo_a_drain() {
        let one = |status, revision| -> Instances {
            let instance = Instance::new("a", Address::new("h", 1).unwrap(), Metadata::default());
            [Arc::new(Instance { status, revision, ..instance })].into()
        };
        let now = unix_millis();
        assert_eq!(
            keep_drains(&one(Status::Down, now), one(Status::Up, now - 1))[0].status,
            Status::Down
        );
        assert_eq!(
            keep_drains(&one(Status::Down, now), one(Status::Up, now + 1))[0].status,
            Status::Up
        );
        assert_eq!(keep_drains(&one(Status::Down, 2), one(Status::Up, 1))[0].status, Status::Up);
    }

    #[test]
    fn a_hold_ends_with_its_grace_period() {
        let (mut cache, now) = (RegistryCache::default(), Instant::now());
        list(&mut cache, "abc", "", now);
        list(&mut cache, "a", "", now);
        list(&mut cache, "a", "", now + GRACE / 2);
        assert!(!cache.expire(now + GRACE / 2) && cache.expire(now + GRACE));
        assert_eq!(
            (ids_of(&cache), list(&mut cache, "a", "", now + GRACE)),
            ("a".into(), "a".into())
        );
    }
}
