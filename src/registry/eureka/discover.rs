//! Keeping a copy of the registry: one full fetch, then deltas checked against the server's hash.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use http::{Method, StatusCode};

use super::{
    servers::{Call, Servers},
    wire::{self, Action, Record},
};
use crate::{
    model::{Directory, Instance, ServiceName, Status},
    net::WebUrl,
    registry::{Discover, Error},
};

/// A delta holds the last three minutes, and may come from a cache that is 30 s old.
const DELTA_REACH: Duration = Duration::from_secs(120);
/// The hash only counts statuses, so a missed change can go unnoticed until the next full fetch.
const FULL_FETCH_EVERY: Duration = Duration::from_secs(600);

pub struct Discovery {
    servers: Servers,
    /// By app name and instance id.
    entries: BTreeMap<Key, Entry>,
    /// Set while deltas can be trusted to bring `entries` up to date.
    in_step: Option<InStep>,
}

type Key = (Box<str>, Box<str>);

#[derive(Clone, Copy)]
struct InStep {
    server: usize,
    fetched: Instant,
    fetched_fully: Instant,
}

#[derive(PartialEq)]
struct Entry {
    status: Status,
    vips: Box<[ServiceName]>,
    /// One that cannot be called is kept all the same, because the server's hash counts it.
    instance: Result<Arc<Instance>, String>,
}

struct Listing {
    hash: String,
    /// `None` is a removal.
    changes: Vec<(Key, Option<Entry>)>,
}

impl Discovery {
    pub fn new(urls: Vec<WebUrl>) -> Self {
        Self { servers: Servers::new(urls), entries: BTreeMap::new(), in_step: None }
    }

    /// Whether anything changed; `None` when it takes a full fetch to know.
    async fn apply_delta(&mut self, server: usize) -> Result<Option<bool>, Error> {
        // These mean that deltas are turned off.
        let answers = &[StatusCode::FORBIDDEN, StatusCode::NOT_FOUND];
        let call = Call { method: Method::GET, path: "apps/delta", json: None, answers };
        let read = |status: StatusCode, body: &[u8]| {
            status.is_success().then(|| Listing::read(body)).transpose()
        };
        let delta = self.servers.call(call, read).await?;
        let Some(delta) = delta.filter(|_| self.servers.current() == server) else {
            return Ok(None);
        };

        // A delta may name an instance several times; its last word counts.
        let changes: HashMap<_, _> = delta.changes.into_iter().collect();
        let kept = self.entries.iter().filter(|(key, _)| !changes.contains_key(*key));
        let after = kept.map(|(_, entry)| entry).chain(changes.values().flatten());
        if wire::hash(after.map(|entry| entry.status)) != delta.hash {
            tracing::debug!("the delta does not add up to the registry's hash; fetching it all");
            return Ok(None);
        }
        let mut changed = false;
        for (key, entry) in changes {
            if self.entries.get(&key) != entry.as_ref() {
                changed = true;
                self.put(key, entry);
            }
        }
        Ok(Some(changed))
    }

    async fn fetch_all(&mut self) -> Result<(), Error> {
        let call = Call { method: Method::GET, path: "apps/", json: None, answers: &[] };
        let listing = self.servers.call(call, |_, body| Listing::read(body)).await?;
        let mut before = std::mem::take(&mut self.entries);
        for (key, entry) in listing.changes {
            match before.remove(&key) {
                Some(old) if Some(&old) == entry.as_ref() => drop(self.entries.insert(key, old)),
                _ => self.put(key, entry),
            }
        }
        Ok(())
    }

    fn put(&mut self, key: Key, entry: Option<Entry>) {
        let Some(entry) = entry else { return drop(self.entries.remove(&key)) };
        if let Err(cause) = &entry.instance {
            metrics::counter!("outrigger_registry_skipped_instances_total").increment(1);
            tracing::warn!(app = &*key.0, id = &*key.1, cause, "skipped an instance");
        }
        self.entries.insert(key, entry);
    }

    /// A name means the instances with that VIP, as it does to Spring, or else those of that app.
    fn directory(&self) -> Directory {
        let (mut by_vip, mut by_app) = (HashMap::new(), HashMap::new());
        for ((app, _), entry) in &self.entries {
            let Ok(instance) = &entry.instance else { continue };
            by_app.entry(app).or_insert_with(Vec::new).push(Arc::clone(instance));
            for vip in &entry.vips {
                by_vip.entry(vip.clone()).or_insert_with(Vec::new).push(Arc::clone(instance));
            }
        }
        let by_app = by_app.into_iter().filter_map(|(app, all)| Some((app.parse().ok()?, all)));
        by_app.chain(by_vip).map(|(name, instances)| (name, instances.into())).collect()
    }
}

impl Discover for Discovery {
    async fn fetch(&mut self) -> Result<Option<Directory>, Error> {
        let now = Instant::now();
        let in_step = self.in_step.take().filter(|step| {
            now < step.fetched + DELTA_REACH && now < step.fetched_fully + FULL_FETCH_EVERY
        });
        if let Some(step) = in_step
            && let Some(changed) = self.apply_delta(step.server).await?
        {
            self.in_step = Some(InStep { fetched: now, ..step });
            return Ok(changed.then(|| self.directory()));
        }
        self.fetch_all().await?;
        let server = self.servers.current();
        self.in_step = Some(InStep { server, fetched: now, fetched_fully: now });
        Ok(Some(self.directory()))
    }
}

impl Listing {
    fn read(body: &[u8]) -> Result<Self, String> {
        let mut changes = Vec::new();
        let hash = wire::read_listing(body, |record| {
            let key = (record.app.as_str().into(), record.id().into());
            changes
                .push((key, (record.action != Some(Action::Deleted)).then(|| Entry::of(&record))));
        })?;
        Ok(Self { hash, changes })
    }
}

impl Entry {
    fn of(record: &Record) -> Self {
        let mut vips: Vec<_> =
            record.vips("vipAddress").flat_map(|vip| vip.trim().parse()).collect();
        vips.sort();
        vips.dedup();
        Self {
            status: record.status,
            vips: vips.into(),
            instance: record.to_instance().map(Arc::new),
        }
    }
}
