//! The listings of several feeds, as one.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;

use super::{
    Demand, Fetched, Listing,
    combine::{Combine, Hosts, Places},
};
use crate::model::{
    BackEnd, ClusterServices, Directory, Instance, Instances, Offered, ServiceName, Status,
};

/// How long a service that one registry has given waits for the others that list it.
const FOR_THE_REST: Duration = Duration::from_secs(1);

pub struct Merger {
    combine: Combine,
    demand: Demand,
    /// The feeds' in their order, and then the others'.
    directories: Vec<Directory>,
    feeds: Vec<FeedState>,
    hosts: Hosts,
    /// The services that only some registries have given, and until when each is held back.
    partial: HashMap<ServiceName, Instant>,
    /// These two are kept until a listing goes out.
    accounted: HashSet<Box<str>>,
    cluster_services: Option<Arc<ClusterServices>>,
    has_news: bool,
}

#[derive(Default)]
struct FeedState {
    /// Whether its last fetch worked; `None` before its first.
    works: Option<bool>,
    unread: Arc<Offered>,
    has_listed: bool,
    omits_disabled: bool,
    /// The instances that have gone from it, for as long as another registry lists them.
    maybe_disabled: HashMap<ServiceName, Vec<Arc<Instance>>>,
}

impl Merger {
    pub fn new(
        own: &[BackEnd],
        (combine, demand): (Combine, Demand),
        known: &Directory,
        keeps_others: bool,
    ) -> Self {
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
        let feed = |back_end: &BackEnd| FeedState {
            omits_disabled: *back_end == BackEnd::Nacos,
            ..FeedState::default()
        };
        let (feeds, (hosts, partial, accounted, cluster_services)) =
            (own.iter().map(feed).collect(), Default::default());
        Self {
            combine,
            demand,
            directories,
            feeds,
            hosts,
            partial,
            accounted,
            cluster_services,
            has_news: false,
        }
    }

    /// The whole counts as failing while the first does.
    pub fn take(&mut self, position: usize, fetched: Fetched) -> Vec<Fetched> {
        if self.directories.len() == 1 {
            self.directories[0] = Directory::default();
            return vec![fetched];
        }
        let is_failing = fetched.is_failure();
        if self.feeds[position].works.replace(!is_failing) != Some(false) && is_failing {
            self.forget_health(position);
            self.has_news |= self.feeds.iter().any(|feed| feed.works == Some(true));
        }
        if let Fetched::Changed(listing) = fetched {
            // What was known before its first listing may be another group's.
            if std::mem::replace(&mut self.feeds[position].has_listed, true) {
                self.note_disabled(position, &listing);
            }
            self.directories[position] = listing.directory;
            self.feeds[position].unread = listing.unread;
            self.accounted.extend(listing.accounted);
            self.cluster_services = listing.cluster_services.or(self.cluster_services.take());
            self.has_news = true;
        }
        self.deliveries()
    }

    /// The host names without an address, of the services that several registries list.
    pub fn host_names(&self) -> BTreeSet<Box<str>> {
        let is_shared = |name: &ServiceName| {
            self.directories.iter().filter(|all| all.contains_key(name)).count() > 1
        };
        let lists = self.directories.iter().flatten().filter(|(name, _)| is_shared(name));
        let all = lists.flat_map(|(_, all)| all.iter());
        let named = all.filter(|one| one.ip.is_none() && one.address.ip().is_none());
        named.map(|one| one.address.host().into()).collect()
    }

    pub fn hosts(&self) -> &Hosts {
        &self.hosts
    }

    pub fn set_hosts(&mut self, hosts: Hosts) -> Vec<Fetched> {
        if hosts == self.hosts {
            return Vec::new();
        }
        (self.hosts, self.has_news) = (hosts, true);
        self.deliveries()
    }

    /// When the next service that is held back is to be let through, after `now`.
    pub fn next_release(&self, now: Instant) -> Option<Instant> {
        self.partial.values().copied().filter(|end| *end > now).min()
    }

    pub fn release(&mut self) -> Vec<Fetched> {
        self.has_news = true;
        self.deliveries()
    }

    /// Nothing is listed until each has had its first try, so that no call meets half a fleet.
    fn deliveries(&mut self) -> Vec<Fetched> {
        let have_tried = self.feeds.iter().all(|feed| feed.works.is_some());
        let listing = (have_tried && std::mem::take(&mut self.has_news)).then(|| self.listing());
        let state = match self.feeds[0].works {
            Some(false) if self.feeds.iter().any(|feed| feed.works == Some(true)) => {
                Some(Fetched::Impaired)
            }
            Some(false) => Some(Fetched::Failed),
            Some(true) if listing.is_none() => Some(Fetched::Unchanged),
            _ => None,
        };
        listing.map(Fetched::Changed).into_iter().chain(state).collect()
    }

    fn listing(&mut self) -> Listing {
        let is_away = |at: usize| self.feeds.get(at).is_some_and(|feed| feed.works == Some(false));
        let mut directory = self.combine.of(&self.directories, &self.hosts, is_away);
        let mut accounted = std::mem::take(&mut self.accounted);
        if self.combine == Combine::First {
            accounted.extend(self.passed_over(&directory));
        }
        if self.feeds.iter().any(|feed| feed.omits_disabled) {
            self.demand.combined.send_replace(directory.clone());
        }
        self.hold_out_disabled(&mut directory);
        self.hold_back_partial(&mut directory);
        let unread = self.feeds.iter().map(|feed| Arc::clone(&feed.unread));
        let unread = unread.filter(|names| !names.is_empty()).reduce(|mut all, more| {
            Arc::make_mut(&mut all).extend(Offered::clone(&more));
            all
        });
        let (unread, cluster_services) = (unread.unwrap_or_default(), self.cluster_services.take());
        Listing { directory, accounted, unread, cluster_services, ..Listing::default() }
    }

    /// Has the rest of such a service read, so that no call meets half of it.
    fn hold_back_partial(&mut self, whole: &mut Directory) {
        let (before, now) = (std::mem::take(&mut self.partial), Instant::now());
        let working = self.feeds.iter().filter(|feed| feed.works == Some(true));
        for name in
            working.flat_map(|feed| feed.unread.keys()).filter(|name| whole.contains_key(*name))
        {
            self.partial
                .insert(name.clone(), before.get(name).copied().unwrap_or(now + FOR_THE_REST));
        }
        self.demand.add(self.partial.keys());
        whole.retain(|name, _| self.partial.get(name).is_none_or(|end| now >= *end));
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

    /// A service that has lost all its instances without a word was more likely forgotten.
    fn note_disabled(&mut self, position: usize, new: &Listing) {
        let FeedState { omits_disabled: true, maybe_disabled, .. } = &mut self.feeds[position]
        else {
            return;
        };
        for (name, before) in &self.directories[position] {
            let now = new.directory.get(name);
            if !now.is_some_and(|now| Arc::ptr_eq(before, now)) {
                let is_suspect =
                    |one: &&Arc<Instance>| now.is_some() || new.accounted.contains(&one.id);
                let suspects = before.iter().filter(is_suspect).cloned();
                maybe_disabled.entry(name.clone()).or_default().extend(suspects);
            }
        }
        maybe_disabled.retain(|name, gone| {
            let listed = Places::of(new.directory.get(name).map_or(&[], |all| all), &self.hosts);
            gone.retain(|one| listed.find(one).is_none());
            !(gone.is_empty() || new.with_disabled.contains(name))
        });
    }

    /// It is only a guess, so it never takes a service's last instance.
    fn hold_out_disabled(&mut self, whole: &mut Directory) {
        for feed in self.feeds.iter_mut().filter(|feed| feed.works == Some(true)) {
            feed.maybe_disabled.retain(|name, gone| {
                let Some(listed) = whole.get_mut(name) else { return false };
                let (places, mut all) = (Places::of(listed, &self.hosts), listed.to_vec());
                gone.retain(|one| places.find(one).is_some());
                for at in gone.iter().filter_map(|one| places.find(one)) {
                    if all[at].status == Status::Up {
                        Arc::make_mut(&mut all[at]).status = Status::OutOfService;
                    }
                }
                if all.iter().any(|one| one.status == Status::Up) {
                    *listed = all.into();
                }
                !gone.is_empty()
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Address, BackEnd::*, Metadata};

    fn directory(back_end: BackEnd, ports: &[u16]) -> Directory {
        let instance = |port: &u16| {
            let address = Address::new("h", *port).unwrap();
            let plain = Instance::new(port.to_string(), address, Metadata::default());
            Arc::new(Instance { back_end: Some(back_end), ..plain })
        };
        let instances: Instances = ports.iter().map(instance).collect();
        (!ports.is_empty()).then(|| ("svc".parse().unwrap(), instances)).into_iter().collect()
    }

    fn listing(back_end: BackEnd, ports: &[u16]) -> Listing {
        Listing { directory: directory(back_end, ports), ..Listing::default() }
    }

    fn changed(back_end: BackEnd, ports: &[u16]) -> Fetched {
        Fetched::Changed(listing(back_end, ports))
    }

    fn merger(own: &[BackEnd], combine: Combine, known: &Directory) -> Merger {
        Merger::new(own, (combine, Demand::everything()), known, false)
    }

    /// The ports that are UP.
    fn up(delivered: Vec<Fetched>) -> Option<Vec<u16>> {
        let Some(Fetched::Changed(listing)) = delivered.first() else { return None };
        let up = listing.directory.get("svc")?.iter().filter(|one| one.status == Status::Up);
        Some(up.map(|one| one.address.port()).collect())
    }

    /// Nacos and Consul, which both list the ports 1 and 2.
    fn in_both() -> Merger {
        let mut merger = merger(&[Nacos, Consul], Combine::Union, &Directory::default());
        merger.take(0, changed(Nacos, &[1, 2]));
        merger.take(1, changed(Consul, &[1, 2]));
        merger
    }

    #[test]
    fn a_registry_that_is_away_keeps_what_was_known_of_it() {
        let mut merger = merger(&[Eureka, Kubernetes], Combine::Union, &directory(Eureka, &[1]));
        assert_eq!(up(merger.take(1, changed(Kubernetes, &[2]))), None);
        assert_eq!(up(merger.take(0, Fetched::Failed)), Some(vec![1, 2]));
        assert_eq!(up(merger.take(0, changed(Eureka, &[3]))), Some(vec![3, 2]));
        assert_eq!(up(merger.take(1, Fetched::Failed)), Some(vec![3, 2]));
    }

    #[test]
    fn a_registry_that_is_away_no_longer_holds_an_instance_down() {
        let mut down = directory(Nacos, &[1]);
        let instance = Instance { status: Status::Down, ..Instance::clone(&down["svc"][0]) };
        down.insert("svc".parse().unwrap(), [Arc::new(instance)].into());
        let mut merger = merger(&[Eureka, Nacos], Combine::Union, &down);
        merger.take(1, Fetched::Unchanged);
        assert_eq!(up(merger.take(0, changed(Eureka, &[1]))), Some(vec![]));
        assert_eq!(up(merger.take(1, Fetched::Failed)), Some(vec![1]));
    }

    #[test]
    fn a_first_registry_that_is_away_hides_no_other() {
        let mut merger = merger(&[Eureka, Nacos], Combine::First, &Directory::default());
        merger.take(1, changed(Nacos, &[2]));
        assert_eq!(up(merger.take(0, changed(Eureka, &[1]))), Some(vec![1]));
        assert_eq!(up(merger.take(0, Fetched::Failed)), Some(vec![1, 2]));
        assert_eq!(up(merger.take(0, changed(Eureka, &[1]))), Some(vec![1]));
    }

    #[test]
    fn what_only_the_control_plane_could_list_outlasts_it() {
        for (keeps_others, expected) in [(true, vec![1, 2]), (false, vec![1])] {
            let (how, known) =
                ((Combine::Union, Demand::everything()), directory(Kubernetes, &[2]));
            let mut merger = Merger::new(&[Eureka], how, &known, keeps_others);
            assert_eq!(up(merger.take(0, changed(Eureka, &[1]))), Some(expected));
        }
    }

    #[test]
    fn what_goes_from_nacos_is_out_until_it_is_back_or_registers_anew_elsewhere() {
        let mut merger = in_both();
        assert_eq!(up(merger.take(0, changed(Nacos, &[1]))), Some(vec![1]));
        assert_eq!(up(merger.take(0, Fetched::Failed)), Some(vec![1, 2]));
        assert_eq!(up(merger.take(0, changed(Nacos, &[1]))), Some(vec![1]));
        assert_eq!(up(merger.take(0, changed(Nacos, &[1, 2]))), Some(vec![1, 2]));
        merger.take(0, changed(Nacos, &[1]));
        merger.take(1, changed(Consul, &[1]));
        assert_eq!(up(merger.take(1, changed(Consul, &[1, 2]))), Some(vec![1, 2]));
    }

    #[test]
    fn a_second_group_that_was_known_before_is_not_taken_for_disabled() {
        let mut merger = merger(&[Nacos, Nacos], Combine::Union, &directory(Nacos, &[1, 2]));
        merger.take(0, changed(Nacos, &[1]));
        assert_eq!(up(merger.take(1, changed(Nacos, &[2]))), Some(vec![1, 2]));
    }

    #[test]
    fn what_has_only_left_nacos_or_was_forgotten_there_gets_calls() {
        let with_disabled = ["svc".parse().unwrap()].into();
        let complete = Listing { with_disabled, ..listing(Nacos, &[1]) };
        let all_left = Listing { accounted: ["1".into(), "2".into()].into(), ..Listing::default() };
        for next in [complete, all_left, Listing::default()] {
            assert_eq!(up(in_both().take(0, Fetched::Changed(next))), Some(vec![1, 2]));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_service_that_one_registry_has_given_waits_briefly_for_the_other() {
        let demand = Demand::new(0);
        let how = (Combine::Union, demand.clone());
        let mut merger = Merger::new(&[Eureka, Consul], how, &Directory::default(), false);
        let unread = ["svc", "other"].map(|name| (name.parse().unwrap(), Metadata::default()));
        let unread = Arc::new(unread.into());
        merger.take(1, Fetched::Changed(Listing { unread, ..Listing::default() }));
        assert_eq!(up(merger.take(0, changed(Eureka, &[1]))), None);
        assert_eq!(*demand.in_use.borrow(), ["svc".parse().unwrap()].into());
        tokio::time::sleep_until(merger.next_release(Instant::now()).unwrap()).await;
        assert_eq!(up(merger.release()), Some(vec![1]));
        assert_eq!(up(merger.take(1, changed(Consul, &[2]))), Some(vec![1, 2]));
    }
}
