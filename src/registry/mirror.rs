//! A copy of a registry that tells of its changes, a service at a time.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;

use super::{Error, Listing, MAX_INSTANCES};
use crate::model::{Directory, Instance, Instances, Metadata, Offered, ServiceName};

/// A registry that is back first drops those that it lost touch with, and then they return.
const SETTLING: Duration = Duration::from_secs(5);

/// What has become of an instance that a service no longer has.
#[derive(Clone, Copy, PartialEq)]
pub enum Missing {
    /// It went while the registry was being watched.
    Left,
    /// It is missing after a break, and may only have been forgotten. It is not accounted for.
    Vanished,
}

/// What callers call a service of this spelling. A path's slashes become dots.
pub fn service_name(spelling: &str) -> Option<ServiceName> {
    spelling.replace('/', ".").parse().ok()
}

#[derive(Default)]
pub struct Mirror {
    /// By the registry's own spelling.
    services: BTreeMap<String, Instances>,
    unread: Arc<Offered>,
    count: usize,
    left: HashSet<Box<str>>,
    has_news: bool,
    has_listed: bool,
    /// Until then, what has left is not told.
    settling: Option<Instant>,
}

impl Mirror {
    /// For a new reading of the whole registry.
    pub fn start_over(&mut self) {
        self.settling = self.has_listed.then(|| Instant::now() + SETTLING);
        self.has_news = true;
    }

    /// Takes back that these have left, if that has not been told yet.
    pub fn doubt(&mut self, ids: &[Box<str>]) {
        ids.iter().for_each(|id| _ = self.left.remove(id));
        self.has_news = true;
    }

    pub fn set_unread(&mut self, names: impl Iterator<Item = ServiceName>) {
        let unread: Offered = names.map(|name| (name, Metadata::default())).collect();
        if unread != *self.unread {
            (self.unread, self.has_news) = (unread.into(), true);
        }
    }

    pub fn instances(&self, service: &str) -> &[Arc<Instance>] {
        self.services.get(service).map_or(&[], |all| all)
    }

    /// With no instances, the service is removed.
    pub fn set(
        &mut self,
        service: &str,
        mut all: Vec<Arc<Instance>>,
        missing: Missing,
    ) -> Result<(), Error> {
        let before = self.services.get(service).cloned().unwrap_or_default();
        let count = self.count - before.len() + all.len();
        if count > MAX_INSTANCES {
            return Err(Error(format!("it lists more than {MAX_INSTANCES} instances")));
        }
        all.sort_by(|a, b| a.id.cmp(&b.id));
        let all: Instances = all.into();
        if Instance::all_same(&before, &all) {
            return Ok(());
        }
        let is_gone =
            |old: &&Arc<Instance>| all.binary_search_by(|new| new.id.cmp(&old.id)).is_err();
        if missing == Missing::Left {
            self.left.extend(before.iter().filter(is_gone).map(|old| old.id.clone()));
        }
        (self.count, self.has_news) = (count, true);
        if all.is_empty() {
            self.services.remove(service);
        } else {
            self.services.insert(service.into(), all);
        }
        Ok(())
    }

    /// When a listing is due although nothing has changed.
    pub fn settles_at(&self) -> Option<Instant> {
        self.settling
    }

    /// `None` if it would say nothing new. Names that differ only in letter case are one service.
    pub fn listing(&mut self) -> Option<Listing> {
        self.settling.take_if(|end| Instant::now() >= *end);
        let accounted =
            if self.settling.is_none() { std::mem::take(&mut self.left) } else { HashSet::new() };
        if !std::mem::take(&mut self.has_news) && accounted.is_empty() {
            return None;
        }
        self.has_listed = true;
        let mut directory = Directory::default();
        for (name, instances) in &self.services {
            let Some(name) = service_name(name) else { continue };
            directory
                .entry(name)
                .and_modify(|all| *all = all.iter().chain(&**instances).cloned().collect())
                .or_insert_with(|| Arc::clone(instances));
        }
        Some(Listing {
            directory,
            accounted,
            unread: Arc::clone(&self.unread),
            ..Listing::default()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Address;

    fn set(mirror: &mut Mirror, service: &str, ids: &str, missing: Missing) {
        let instance = |id: char| {
            let address = Address::new("h", id as u16).unwrap();
            Arc::new(Instance::new(id.to_string(), address, Metadata::default()))
        };
        mirror.set(service, ids.chars().map(instance).collect(), missing).unwrap();
    }

    fn accounted(mirror: &mut Mirror) -> Option<String> {
        mirror.listing().map(|listing| listing.accounted.into_iter().collect())
    }

    #[tokio::test(start_paused = true)]
    async fn what_goes_has_left_unless_the_registry_is_only_just_back() {
        let mut mirror = Mirror::default();
        mirror.start_over();
        set(&mut mirror, "svc", "abcd", Missing::Left);
        set(&mut mirror, "svc", "cba", Missing::Left);
        assert_eq!(accounted(&mut mirror).unwrap(), "d");
        set(&mut mirror, "svc", "abc", Missing::Left);
        assert_eq!(accounted(&mut mirror), None);

        mirror.start_over();
        set(&mut mirror, "svc", "ab", Missing::Vanished);
        set(&mut mirror, "svc", "a", Missing::Left);
        assert_eq!(accounted(&mut mirror).unwrap(), "");
        tokio::time::sleep_until(mirror.settles_at().unwrap()).await;
        assert_eq!(accounted(&mut mirror).unwrap(), "b");
    }

    #[test]
    fn spellings_of_a_name_are_one_service_and_an_impossible_name_is_none() {
        let mut mirror = Mirror::default();
        for (name, ids) in [("Orders", "a"), ("orders", "b"), ("no such", "c")] {
            set(&mut mirror, name, ids, Missing::Left);
        }
        let directory = mirror.listing().unwrap().directory;
        assert_eq!((directory.len(), directory["orders"].len()), (1, 2));
    }
}
