//! Following several registries as if they were one.

use std::{
    collections::{BTreeMap, HashSet},
    pin::Pin,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::{Discover, Error, Fetched, Listing, backoff, combine::Combine};
use crate::model::{BackEnd, Directory, Instances, Status};

type Deliver = Box<dyn FnMut(Fetched) + Send>;
type Following = Pin<Box<dyn Future<Output = ()> + Send>>;

/// A registry that can be followed, from the start each time.
pub struct Feed {
    pub back_end: BackEnd,
    /// In logs and metrics.
    name: String,
    follow: Box<dyn Fn(String, Deliver) -> Following + Send + Sync>,
}

impl Feed {
    /// `pause` comes after each fetch. For a registry that waits for a change, it gathers bursts.
    pub fn new<D: Discover>(
        back_end: BackEnd,
        pause: Duration,
        open: impl Fn() -> D + Send + Sync + 'static,
    ) -> Self {
        let follow = move |name, to| Box::pin(follow(name, open(), pause, to)) as Following;
        Self { back_end, name: back_end.to_string(), follow: Box::new(follow) }
    }

    /// For one of several feeds of a registry.
    pub fn of_part(self, part: Option<String>) -> Self {
        Self { name: part.map_or(self.name, |part| format!("{}/{part}", self.back_end)), ..self }
    }
}

async fn follow(name: String, mut registry: impl Discover, pause: Duration, mut deliver: Deliver) {
    let mut backoff = backoff(pause);
    loop {
        let fetched = registry.fetch().await;
        let result = if fetched.is_ok() { "success" } else { "failure" };
        metrics::counter!("outrigger_registry_fetches_total", "result" => result).increment(1);
        metrics::gauge!("outrigger_registry_up", "registry" => name.clone())
            .set(u8::from(fetched.is_ok()));
        let wait = match fetched {
            Ok(listing) => {
                if backoff.succeed() {
                    tracing::info!(registry = name, "the registry answers again");
                }
                deliver(listing.map_or(Fetched::Unchanged, Fetched::Changed));
                pause.mul_f64(0.9 + fastrand::f64() / 10.0)
            }
            Err(Error(error)) => {
                if !backoff.is_failing() {
                    tracing::warn!(
                        registry = name,
                        error,
                        "cannot fetch the registry; keeping what is known"
                    );
                }
                deliver(Fetched::Failed);
                backoff.fail()
            }
        };
        tokio::time::sleep(wait).await;
    }
}

pub struct Feeds {
    /// In order of precedence.
    all: Vec<Feed>,
    combine: Combine,
    /// The kinds that come before the others.
    order: Vec<BackEnd>,
}

impl Feeds {
    pub fn new(all: Vec<Feed>, combine: Combine, order: Vec<BackEnd>) -> Self {
        let mut feeds = Self { all: Vec::new(), combine, order };
        all.into_iter().for_each(|feed| feeds.add(feed));
        feeds
    }

    pub fn add(&mut self, feed: Feed) {
        self.all.push(feed);
        let rank = |kind| self.order.iter().position(|one| *one == kind).unwrap_or(usize::MAX);
        self.all.sort_by_key(|feed| (rank(feed.back_end), feed.back_end));
    }

    pub fn clear(&mut self) {
        self.all.clear();
    }

    pub fn back_ends(&self) -> Vec<BackEnd> {
        self.all.iter().map(|feed| feed.back_end).collect()
    }

    /// Follows them all for ever. What is `known` of a registry stands until it answers, and with
    /// `keeps_others` so does what is known of those that are not among these.
    pub async fn follow(
        &self,
        known: Directory,
        keeps_others: bool,
        deliver: impl FnMut(Fetched) + Send + 'static,
    ) {
        let merger = Merger::new(&self.back_ends(), self.combine, &known, keeps_others);
        drop(known);
        let shared = Arc::new(Mutex::new((merger, deliver)));
        let mut tasks = JoinSet::new();
        for (position, feed) in self.all.iter().enumerate() {
            let shared = Arc::clone(&shared);
            tasks.spawn((feed.follow)(
                feed.name.clone(),
                Box::new(move |fetched| {
                    let (merger, deliver) = &mut *shared.lock();
                    merger.take(position, fetched).into_iter().for_each(deliver);
                }),
            ));
        }
        tasks.join_all().await;
    }
}

struct Merger {
    combine: Combine,
    /// The feeds' in their order, and then the others'.
    directories: Vec<Directory>,
    /// For each feed, whether its last fetch worked; `None` before its first.
    works: Vec<Option<bool>>,
    has_news: bool,
}

impl Merger {
    fn new(own: &[BackEnd], combine: Combine, known: &Directory, keeps_others: bool) -> Self {
        let mut parts: BTreeMap<_, Directory> = BTreeMap::new();
        for (name, instances) in known {
            for back_end in BackEnd::ALL {
                let from = instances.iter().filter(|one| one.back_end == Some(back_end));
                let from: Instances = from.cloned().collect();
                if !from.is_empty() {
                    parts.entry(back_end).or_default().insert(name.clone(), from);
                }
            }
        }
        let mut directories: Vec<_> =
            own.iter().map(|one| parts.remove(one).unwrap_or_default()).collect();
        directories.extend(parts.into_values().filter(|_| keeps_others));
        Self { combine, directories, works: vec![None; own.len()], has_news: false }
    }

    /// Nothing is listed until each has had its first try, so that no call meets half a fleet.
    /// The whole counts as failing while the first does.
    fn take(&mut self, position: usize, fetched: Fetched) -> Vec<Fetched> {
        if self.directories.len() == 1 {
            self.directories[0] = Directory::default();
            return vec![fetched];
        }
        let is_failing = matches!(fetched, Fetched::Failed);
        if self.works[position].replace(!is_failing) != Some(false) && is_failing {
            self.forget_health(position);
            self.has_news |= self.works.contains(&Some(true));
        }
        let mut accounted = HashSet::new();
        if let Fetched::Changed(listing) = fetched {
            (self.directories[position], accounted) = (listing.directory, listing.accounted);
            self.has_news = true;
        }
        let is_listed = !self.works.contains(&None) && std::mem::take(&mut self.has_news);
        let listing = is_listed.then(|| {
            let directory =
                self.combine.of(&self.directories, |at| self.works.get(at) == Some(&Some(false)));
            if self.combine == Combine::First {
                accounted.extend(self.passed_over(&directory));
            }
            Listing { directory, accounted }
        });
        let state = match self.works[0] {
            Some(false) => Some(Fetched::Failed),
            Some(true) if listing.is_none() => Some(Fetched::Unchanged),
            _ => None,
        };
        listing.map(Fetched::Changed).into_iter().chain(state).collect()
    }

    /// A registry that is away would not tell of an instance's recovery, so it must not keep the
    /// instance out of the others.
    fn forget_health(&mut self, position: usize) {
        for all in self.directories[position].values_mut() {
            *all = all.iter().filter(|one| one.status == Status::Up).cloned().collect();
        }
    }

    /// The ids in the lists that `whole` does not draw on, which have not vanished for that.
    fn passed_over<'a>(&'a self, whole: &'a Directory) -> impl Iterator<Item = Box<str>> + 'a {
        let is_used = |name, all| whole.get(name).is_some_and(|used| Arc::ptr_eq(used, all));
        let lists =
            self.directories.iter().flatten().filter(move |(name, all)| !is_used(*name, all));
        lists.flat_map(|(_, all)| all.iter().map(|one| one.id.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Address, BackEnd::*, Instance, Metadata};

    fn directory(back_end: BackEnd, port: u16) -> Directory {
        let instance =
            Instance::new(port.to_string(), Address::new("h", port).unwrap(), Metadata::default());
        let instances: Instances =
            [Arc::new(Instance { back_end: Some(back_end), ..instance })].into();
        [("svc".parse().unwrap(), instances)].into_iter().collect()
    }

    fn changed(back_end: BackEnd, port: u16) -> Fetched {
        Fetched::Changed(Listing {
            directory: directory(back_end, port),
            accounted: Default::default(),
        })
    }

    fn ports(delivered: Vec<Fetched>) -> Option<Vec<u16>> {
        let Some(Fetched::Changed(listing)) = delivered.first() else { return None };
        Some(listing.directory["svc"].iter().map(|one| one.address.port()).collect())
    }

    #[test]
    fn a_registry_that_is_away_keeps_what_was_known_of_it() {
        let mut merger =
            Merger::new(&[Eureka, Kubernetes], Combine::Union, &directory(Eureka, 1), false);
        assert_eq!(ports(merger.take(1, changed(Kubernetes, 2))), None);
        assert_eq!(ports(merger.take(0, Fetched::Failed)), Some(vec![1, 2]));
        assert_eq!(ports(merger.take(0, changed(Eureka, 3))), Some(vec![3, 2]));
        assert_eq!(ports(merger.take(1, Fetched::Failed)), Some(vec![3, 2]));
    }

    #[test]
    fn a_registry_that_is_away_no_longer_holds_an_instance_down() {
        let mut down = directory(Nacos, 1);
        let instance = Instance { status: Status::Down, ..Instance::clone(&down["svc"][0]) };
        down.insert("svc".parse().unwrap(), [Arc::new(instance)].into());
        let mut merger = Merger::new(&[Eureka, Nacos], Combine::Union, &down, false);
        let mut status = |position, fetched| match merger.take(position, fetched).first() {
            Some(Fetched::Changed(listing)) => Some(listing.directory["svc"][0].status),
            _ => None,
        };
        status(1, Fetched::Unchanged);
        assert_eq!(status(0, changed(Eureka, 1)), Some(Status::Down));
        assert_eq!(status(1, Fetched::Failed), Some(Status::Up));
    }

    #[test]
    fn a_first_registry_that_is_away_hides_no_other() {
        let mut merger =
            Merger::new(&[Eureka, Nacos], Combine::First, &Directory::default(), false);
        merger.take(1, changed(Nacos, 2));
        assert_eq!(ports(merger.take(0, changed(Eureka, 1))), Some(vec![1]));
        assert_eq!(ports(merger.take(0, Fetched::Failed)), Some(vec![1, 2]));
        assert_eq!(ports(merger.take(0, changed(Eureka, 1))), Some(vec![1]));
    }

    #[test]
    fn what_only_the_control_plane_could_list_outlasts_it() {
        for (keeps_others, expected) in [(true, vec![1, 2]), (false, vec![1])] {
            let mut merger =
                Merger::new(&[Eureka], Combine::Union, &directory(Kubernetes, 2), keeps_others);
            assert_eq!(ports(merger.take(0, changed(Eureka, 1))), Some(expected));
        }
    }
}
