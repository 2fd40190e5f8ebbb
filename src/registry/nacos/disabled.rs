//! The instances that are disabled. Over gRPC a server leaves them out, as if they had gone. Its
//! HTTP port tells whether it still has an instance at an address.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use http::Method;
use serde_json::Value;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::{connection::Requests, record};
use crate::{
    model::{Address, Instance},
    task::spawn,
};

/// Those of 2.x and 3.x.
const PATHS: [&str; 2] = ["v1/ns/instance", "v3/admin/ns/instance"];
/// For each service.
const MAX_CLUSTERS: usize = 16;
const MAX_SUSPECTS: usize = 1024;
/// A push starts a round anew, so a round is short.
const SUSPECTS_PER_ROUND: usize = 8;
const AFTER_FAILURE: Duration = Duration::from_secs(10);

/// Each address that was asked about, with the instance that is disabled there.
type Found = Result<Vec<(Address, Option<Instance>)>, String>;

/// What the server has told of a service.
pub struct Answer {
    pub service: Arc<str>,
    pub disabled: Vec<Arc<Instance>>,
    /// The ids that gRPC lacked after a break, the first time that it tells.
    pub missed: Vec<Box<str>>,
}

#[derive(Default)]
pub struct Disabled {
    services: BTreeMap<Arc<str>, Service>,
    outdated: BTreeSet<Arc<str>>,
    /// One service is asked about at a time.
    asking: Option<(Arc<str>, AbortOnDropHandle<Found>)>,
    paused_until: Option<Instant>,
}

#[derive(Default)]
struct Service {
    /// Those that it has been seen to have, since the server wants one named.
    clusters: BTreeSet<String>,
    disabled: Vec<Arc<Instance>>,
    missed: Vec<Box<str>>,
    /// The addresses to ask about.
    suspects: BTreeSet<Address>,
    /// Those that only other registries list. Each is asked about once.
    foreign: HashSet<Address>,
}

impl Disabled {
    /// Takes what gRPC lists of a service that had the instances `before`, and returns all that it
    /// has. After a break, and beside another registry, the server is asked about the missing.
    pub fn take(
        &mut self,
        service: &Arc<str>,
        (before, mut enabled): (&[Arc<Instance>], Vec<Arc<Instance>>),
        is_after_break: bool,
        is_combined: bool,
    ) -> Vec<Arc<Instance>> {
        let known = self.services.entry(Arc::clone(service)).or_default();
        for name in enabled.iter().filter_map(|one| one.details.get(record::CLUSTER)) {
            if known.clusters.len() < MAX_CLUSTERS && !known.clusters.contains(name) {
                known.clusters.insert(name.into());
            }
        }
        let listed: HashSet<_> = enabled.iter().map(|one| one.address.clone()).collect();
        known.disabled.retain(|one| !listed.contains(&one.address));
        known.suspects.retain(|address| !listed.contains(address));
        enabled.extend(known.disabled.iter().cloned());
        let missing = before.iter().filter(|one| !listed.contains(&one.address));
        if is_after_break {
            known.missed = missing.clone().map(|one| one.id.clone()).collect();
        }
        // An answer that is on its way may be older than this.
        self.asking.take_if(|(asked, _)| asked == service);
        let missing = missing.filter(|_| is_after_break || is_combined).chain(&known.disabled);
        let missing = missing.map(|one| one.address.clone()).collect();
        self.suspect(service, missing);
        enabled
    }

    /// Takes the addresses of a service that other registries list, and gRPC does not.
    pub fn take_foreign(&mut self, service: &Arc<str>, addresses: HashSet<Address>) {
        let Some(known) = self.services.get_mut(service) else { return };
        let new = Vec::from_iter(addresses.difference(&known.foreign).cloned());
        known.foreign = addresses;
        self.suspect(service, new);
    }

    fn suspect(&mut self, service: &Arc<str>, addresses: Vec<Address>) {
        let Some(Service { suspects, .. }) = self.services.get_mut(service) else { return };
        suspects.extend(addresses.into_iter().take(MAX_SUSPECTS.saturating_sub(suspects.len())));
        if !suspects.is_empty() {
            self.outdated.insert(Arc::clone(service));
        }
    }

    pub fn has_suspects(&self, service: &str) -> bool {
        self.services.get(service).is_some_and(|known| !known.suspects.is_empty())
    }

    pub fn forget(&mut self, service: &str) {
        self.services.remove(service);
    }

    /// Waits until a service's have been read. It may be dropped.
    pub async fn next(&mut self, requests: &Requests) -> Answer {
        loop {
            if let Some((service, asking)) = &mut self.asking {
                let (found, service) = (asking.await, Arc::clone(service));
                self.asking = None;
                match (found.unwrap_or(Err(String::new())), self.services.get_mut(&service)) {
                    (Ok(found), Some(known)) => {
                        for (address, instance) in found {
                            known.suspects.remove(&address);
                            known.disabled.retain(|one| one.address != address);
                            known.disabled.extend(instance.map(Arc::new));
                        }
                        let (disabled, missed) =
                            (known.disabled.clone(), std::mem::take(&mut known.missed));
                        self.suspect(&service, Vec::new());
                        return Answer { service, disabled, missed };
                    }
                    (Err(error), Some(_)) => {
                        if self.paused_until.replace(Instant::now() + AFTER_FAILURE).is_none() {
                            tracing::warn!(
                                error,
                                "cannot ask Nacos whether an instance is disabled"
                            );
                        }
                        self.outdated.insert(service);
                    }
                    (_, None) => {}
                }
            }
            if let Some(end) = self.paused_until {
                sleep_until(end).await;
            }
            // At random, so that one which always fails stands before no other.
            let chosen = self.outdated.iter().nth(fastrand::usize(..self.outdated.len().max(1)));
            let Some(service) = chosen.cloned() else { return std::future::pending().await };
            self.outdated.remove(&service);
            if let Some(Service { clusters, suspects, .. }) = self.services.get(&service) {
                let clusters =
                    clusters.iter().cloned().chain([record::NO_CLUSTER.into()]).collect();
                let asking = find(
                    requests.clone(),
                    Arc::clone(&service),
                    clusters,
                    suspects.iter().take(SUSPECTS_PER_ROUND).cloned().collect(),
                );
                self.asking = Some((service, AbortOnDropHandle::new(spawn(asking))));
            }
        }
    }
}

async fn find(
    requests: Requests,
    service: Arc<str>,
    clusters: Vec<String>,
    suspects: Vec<Address>,
) -> Found {
    let mut all = Vec::new();
    for address in suspects {
        let mut found = None;
        for cluster in &clusters {
            if found.is_none() {
                found = find_one(&requests, &service, cluster, &address).await?;
            }
        }
        all.push((address, found));
    }
    Ok(all)
}

async fn find_one(
    requests: &Requests,
    service: &str,
    cluster: &str,
    address: &Address,
) -> Result<Option<Instance>, String> {
    let (place, mut cause) = (address.to_string(), String::new());
    let (ip, port) = Address::split(&place);
    let terms = [("clusterName", cluster), ("ip", ip), ("port", port.unwrap_or_default())];
    for path in PATHS {
        let (status, body) = requests.ask_over_http(Method::GET, path, service, &terms).await?;
        let (text, mut reply) =
            (String::from_utf8_lossy(&body), serde_json::from_slice(&body).unwrap_or(Value::Null));
        let mut host = reply.get_mut("data").map(Value::take).unwrap_or(reply);
        if status.is_success() && host["ip"].is_string() {
            // 2.x does not tell, so it is disabled because gRPC has left it out.
            if std::mem::replace(&mut host["enabled"], false.into()) == true {
                return Ok(None);
            }
            return record::read(service, &host).map(Some);
        }
        // A server that lacks the path says 404 too. The last is r-nacos's word.
        if text.contains("no matched ip") || text.contains("no ips found") || text == "error" {
            return Ok(None);
        }
        cause = format!("it answered {status}");
    }
    Err(cause)
}
