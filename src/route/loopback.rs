//! The loopback addresses at which an app that has joined finds the services.
//!
//! An address is a digest of the service's name, so it stays the same across restarts. Names whose
//! digests collide all take their next ones, so the order in which they came does not matter.

use std::{
    collections::{HashMap, HashSet},
    net::Ipv4Addr,
    ops::Range,
    time::{Duration, Instant},
};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::model::ServiceName;

/// 127.2.0.0 to 127.254.255.255. Hosts have other uses for the rest, such as 127.0.0.53 and 127.0.1.1.
const RANGE: Range<u32> = 0x7F02_0000..0x7FFF_0000;
const DIGESTS: u64 = 4;
/// How long an address stays a service's after it was last listed, for clients that have cached it.
const KEPT_FOR: Duration = Duration::from_secs(600);
const MAX_KEPT: usize = 4096;

pub fn is_service_address(ip: Ipv4Addr) -> bool {
    RANGE.contains(&ip.to_bits())
}

/// One of them, for a trial.
pub const A_SERVICE_ADDRESS: Ipv4Addr = Ipv4Addr::from_bits(RANGE.start + 1);

fn digest(name: &ServiceName, round: u64) -> Ipv4Addr {
    let hash = xxh3_64_with_seed(name.as_str().as_bytes(), round);
    (RANGE.start + (hash % RANGE.len() as u64) as u32).into()
}

/// Whose each address is, and when it was last given out.
#[derive(Default)]
pub struct ServiceAddresses(HashMap<Ipv4Addr, (ServiceName, Instant)>);

impl ServiceAddresses {
    /// `names` are all that there are.
    pub fn assign<'a>(
        &mut self,
        names: &[&'a ServiceName],
        now: Instant,
    ) -> Vec<(&'a ServiceName, Ipv4Addr)> {
        let is_full = self.0.len() > names.len() + MAX_KEPT;
        self.0.retain(|_, (_, at)| !is_full && now < *at + KEPT_FOR);
        let (mut waiting, mut assigned) = (names.to_vec(), Vec::new());
        let (mut wanted, mut contested) = (HashSet::new(), HashSet::new());
        for round in 0..DIGESTS {
            let digests = waiting.iter().map(|name| digest(name, round));
            contested.extend(digests.filter(|ip| !wanted.insert(*ip)));
            waiting.retain(|&name| {
                let ip = digest(name, round);
                let is_free =
                    !contested.contains(&ip) && self.owner(ip).is_none_or(|one| one == name);
                if is_free {
                    self.0.insert(ip, (name.clone(), now));
                    assigned.push((name, ip));
                }
                !is_free
            });
        }
        assigned
    }

    pub fn owner(&self, ip: Ipv4Addr) -> Option<&ServiceName> {
        self.0.get(&ip).map(|(name, _)| name)
    }

    /// For an address that an earlier run gave out: the one name that can have had it.
    pub fn recover(
        &mut self,
        ip: Ipv4Addr,
        names: &[&ServiceName],
        now: Instant,
    ) -> Option<ServiceName> {
        self.assign(names, now);
        let mut candidates =
            names.iter().filter(|name| (0..DIGESTS).any(|round| digest(name, round) == ip));
        let only = || candidates.next().copied().filter(|_| candidates.next().is_none());
        self.owner(ip).or_else(only).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(count: usize) -> Vec<ServiceName> {
        (0..count).map(|number| format!("service-{number}").parse().unwrap()).collect()
    }

    fn colliding() -> [ServiceName; 2] {
        let mut seen = HashMap::new();
        let mut all = names(20_000).into_iter();
        all.find_map(|name| Some([seen.insert(digest(&name, 0), name.clone())?, name])).unwrap()
    }

    /// Apps keep their listings through an upgrade of the sidecar.
    #[test]
    fn a_name_has_the_same_address_in_every_release() {
        assert_eq!(digest(&"orders".parse().unwrap(), 0).to_string(), "127.119.116.251");
    }

    #[test]
    fn each_of_many_names_has_an_address_of_its_own_which_a_restart_keeps() {
        let (all, now) = (names(20_000), Instant::now());
        let all: Vec<_> = all.iter().collect();
        let mut grown = ServiceAddresses::default();
        grown.assign(&all[..7000], now);
        let assigned = grown.assign(&all, now);
        assert_eq!(assigned.iter().map(|(_, ip)| ip).collect::<HashSet<_>>().len(), all.len());
        assert!(assigned.iter().all(|(_, ip)| is_service_address(*ip)));
        assert_eq!(ServiceAddresses::default().assign(&all, now), assigned);
    }

    #[test]
    fn a_cached_address_never_leads_to_a_name_that_collides_with_its_own() {
        let ([first, second], now) = (&colliding(), Instant::now());
        let mut addresses = ServiceAddresses::default();
        let contested = addresses.assign(&[first], now)[0].1;
        let moved = addresses.assign(&[first, second], now);
        assert!(moved.iter().all(|(_, ip)| *ip != contested));
        assert_eq!(addresses.assign(&[second], now), moved[1..]);
        assert_eq!(addresses.owner(contested), Some(first));

        let after_restart = |ip, names| ServiceAddresses::default().recover(ip, names, now);
        let (both, alone) = (&[first, second], &[second]);
        assert_eq!(after_restart(contested, both), None);
        assert_eq!(after_restart(moved[1].1, alone).as_ref(), Some(second));
    }

    #[test]
    fn names_that_come_and_go_leave_a_bounded_table() {
        let (mut addresses, now) = (ServiceAddresses::default(), Instant::now());
        for batch in names(MAX_KEPT * 3).chunks(256) {
            addresses.assign(&batch.iter().collect::<Vec<_>>(), now);
        }
        assert!(addresses.0.len() <= MAX_KEPT + 512);
        addresses.assign(&[], now + KEPT_FOR);
        assert!(addresses.0.is_empty());
    }
}
