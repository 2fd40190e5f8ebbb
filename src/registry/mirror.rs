//! A copy of a registry that tells of its changes, a service at a time.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

use tokio::time::{Instant, sleep_until};

use super::{Error, Listing, MAX_INSTANCES};
use crate::model::{Directory, Instance, Instances};

pub const MAX_SERVICES: usize = 20_000;
/// A registry that is back first drops those that it lost touch with, and then they return.
const SETTLING: Duration = Duration::from_secs(5);

/// An instance that goes while the registry is being watched has left. One that is missing after a
/// break may only have been forgotten, and so is not accounted for.
#[derive(Default)]
pub struct Mirror {
    /// By the registry's own spelling.
    services: BTreeMap<String, Instances>,
    count: usize,
    left: HashSet<Box<str>>,
    has_news: bool,
    has_listed: bool,
    /// Until then, what has left is not told.
    settling: Option<Instant>,
}

impl Mirror {
    /// Forgets everything, for a new reading of the whole registry.
    pub fn start_over(&mut self) {
        let has_listed = self.has_listed;
        let settling = has_listed.then(|| Instant::now() + SETTLING);
        *self = Self { has_news: true, has_listed, settling, ..Self::default() };
    }

    pub fn instances(&self, service: &str) -> &[Arc<Instance>] {
        self.services.get(service).map_or(&[], |all| all)
    }

    /// With no instances, the service is removed.
    pub fn set(&mut self, service: &str, mut all: Vec<Arc<Instance>>) -> Result<(), Error> {
        let before = self.services.get(service).cloned().unwrap_or_default();
        let count = self.count - before.len() + all.len();
        if count > MAX_INSTANCES {
            return Err(Error(format!("it lists more than {MAX_INSTANCES} instances")));
        }
        if before.is_empty() && !all.is_empty() && self.services.len() >= MAX_SERVICES {
            return Err(Error(format!("it lists more than {MAX_SERVICES} services")));
        }
        all.sort_by(|a, b| a.id.cmp(&b.id));
        let all: Instances = all.into();
        if Instance::all_same(&before, &all) {
            return Ok(());
        }
        let is_gone =
            |old: &&Arc<Instance>| all.binary_search_by(|new| new.id.cmp(&old.id)).is_err();
        self.left.extend(before.iter().filter(is_gone).map(|old| old.id.clone()));
        (self.count, self.has_news) = (count, true);
        if all.is_empty() {
            self.services.remove(service);
        } else {
            self.services.insert(service.into(), all);
        }
        Ok(())
    }

    /// Waits until a listing is due although nothing has changed.
    pub async fn until_settled(&self) {
        match self.settling {
            Some(end) => sleep_until(end).await,
            None => std::future::pending().await,
        }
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
            let Ok(name) = name.parse() else { continue };
            directory
                .entry(name)
                .and_modify(|all| *all = all.iter().chain(&**instances).cloned().collect())
                .or_insert_with(|| Arc::clone(instances));
        }
        Some(Listing { directory, accounted })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Address, Metadata};

    fn set(mirror: &mut Mirror, service: &str, ids: &str) {
        let instance = |id: char| {
            let address = Address::new("h", id as u16).unwrap();
            Arc::new(Instance::new(id.to_string(), address, Metadata::default()))
        };
        mirror.set(service, ids.chars().map(instance).collect()).unwrap();
    }

    fn accounted(mirror: &mut Mirror) -> Option<String> {
        mirror.listing().map(|listing| listing.accounted.into_iter().collect())
    }

    #[tokio::test(start_paused = true)]
    async fn what_goes_has_left_unless_the_registry_is_only_just_back() {
        let mut mirror = Mirror::default();
        mirror.start_over();
        set(&mut mirror, "svc", "abcd");
        set(&mut mirror, "svc", "cba");
        assert_eq!(accounted(&mut mirror).unwrap(), "d");
        set(&mut mirror, "svc", "abc");
        assert_eq!(accounted(&mut mirror), None);

        mirror.start_over();
        set(&mut mirror, "svc", "ab");
        set(&mut mirror, "svc", "a");
        assert_eq!(accounted(&mut mirror).unwrap(), "");
        mirror.until_settled().await;
        assert_eq!(accounted(&mut mirror).unwrap(), "b");
    }

    #[test]
    fn a_service_too_many_is_refused_and_the_others_still_change() {
        let mut mirror = Mirror::default();
        (0..MAX_SERVICES).for_each(|number| set(&mut mirror, &format!("s{number}"), "a"));
        assert!(mirror.set("more", mirror.instances("s0").to_vec()).is_err());
        set(&mut mirror, "s0", "ab");
        set(&mut mirror, "s1", "");
        set(&mut mirror, "more", "a");
    }

    #[test]
    fn spellings_of_a_name_are_one_service_and_an_impossible_name_is_none() {
        let mut mirror = Mirror::default();
        for (name, ids) in [("Orders", "a"), ("orders", "b"), ("no such", "c")] {
            set(&mut mirror, name, ids);
        }
        let directory = mirror.listing().unwrap().directory;
        assert_eq!((directory.len(), directory["orders"].len()), (1, 2));
    }
}
