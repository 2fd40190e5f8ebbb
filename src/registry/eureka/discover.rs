//! Reading a registry: one full fetch, then deltas checked against the server's hash.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use http::StatusCode;

use super::{
    Cluster, instance_path,
    servers::{Call, Servers},
    table::{Change, Table, is_in_region},
    wire::{self, Format},
};
use crate::{
    model::{Address, Instance, ServiceName},
    net::Payload,
    registry::{Discover, Error, Listing, LookUp},
};

/// A delta holds the last three minutes, and may come from a cache that is 30 s old.
const DELTA_REACH: Duration = Duration::from_secs(120);
/// The hash only counts statuses, so a missed change can go unnoticed until the next full fetch.
const FULL_FETCH_EVERY: Duration = Duration::from_secs(600);

#[derive(Clone, Default)]
pub struct FetchOptions {
    pub deltas: bool,
    /// Other regions, whose instances the servers are to list too.
    pub regions: Vec<String>,
    /// The reader's own. Its region is no other, even if it is among those.
    pub zone: Option<String>,
    /// Whether to keep [`Instance::details`].
    pub details: bool,
}

pub struct Discovery {
    servers: Servers,
    deltas: bool,
    query: String,
    table: Table,
    /// Set while deltas can be trusted to bring the table up to date.
    in_step: Option<InStep>,
}

struct InStep {
    server: Option<Address>,
    fetched: Instant,
    fetched_fully: Instant,
}

impl Discovery {
    pub fn new(
        cluster: Cluster,
        FetchOptions { deltas, mut regions, zone, details }: FetchOptions,
    ) -> Self {
        let mut query = url::form_urlencoded::Serializer::for_suffix(String::from("?"), 1);
        let query = query.append_pair("regions", &regions.join(",")).finish();
        let query = if regions.is_empty() { String::new() } else { query };
        regions.retain(|region| !zone.as_ref().is_some_and(|zone| is_in_region(zone, region)));
        let (servers, table) = (Servers::new(cluster), Table::new(details, regions));
        Self { servers, deltas, query, table, in_step: None }
    }

    /// Whether anything changed; `None` when it takes a full fetch to know.
    async fn apply_delta(&mut self, step: &InStep) -> Result<Option<bool>, Error> {
        // These mean that deltas are turned off.
        let answers = &[StatusCode::FORBIDDEN, StatusCode::NOT_FOUND];
        let read = |status: StatusCode, body: &Payload| {
            status.is_success().then(|| read(body, &self.table)).transpose()
        };
        let path = format!("apps/delta{}", self.query);
        let delta = self.servers.call(Call::get(&path, answers), read).await?;
        let Some((hash, changes)) = delta.filter(|_| self.servers.current() == step.server) else {
            return Ok(None);
        };
        // A delta may name an instance several times; its last word counts.
        let changes: HashMap<_, _> = changes.into_iter().collect();
        if wire::hash(self.table.statuses_after(&changes)) == hash {
            return Ok(Some(self.table.apply(changes)));
        }
        tracing::debug!("the delta does not add up to the registry's hash; fetching it all");
        self.table
            .account_for(changes.iter().filter(|(_, entry)| entry.is_none()).map(|(key, _)| key));
        Ok(None)
    }
}

impl Discover for Discovery {
    async fn fetch(&mut self) -> Result<Option<Listing>, Error> {
        let now = Instant::now();
        let in_step = self.in_step.take().filter(|step| {
            now < step.fetched + DELTA_REACH && now < step.fetched_fully + FULL_FETCH_EVERY
        });
        match in_step {
            Some(step) => {
                if let Some(changed) = self.apply_delta(&step).await? {
                    self.in_step = Some(InStep { fetched: now, ..step });
                    return Ok(changed.then(|| self.table.listing()));
                }
            }
            None => self.table.account_for([].into_iter()),
        }
        let path = format!("apps/{}", self.query);
        let read = |_, body: &Payload| read(body, &self.table);
        let (_, all) = self.servers.call(Call::get(&path, &[]), read).await?;
        self.table.replace(all);
        let step = InStep { server: self.servers.current(), fetched: now, fetched_fully: now };
        self.in_step = self.deltas.then_some(step);
        Ok(Some(self.table.listing()))
    }
}

/// Single reads of a cluster, which Eureka answers without its caches.
#[derive(Clone)]
pub struct Reader(std::sync::Arc<parking_lot::Mutex<Servers>>);

impl Reader {
    pub fn new(cluster: Cluster) -> Self {
        Self(parking_lot::Mutex::new(Servers::new(cluster)).into())
    }

    /// The id of the registry, if it is a control plane's embedded one.
    pub async fn embedded_id(&self) -> Option<String> {
        self.read("outrigger-id", |body| Ok(String::from_utf8_lossy(body).into())).await.ok()?
    }

    async fn read<T>(
        &self,
        path: &str,
        read: impl Fn(&[u8]) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        // Reads run side by side, and each leaves word of the server that worked.
        let mut servers = self.0.lock().clone();
        let answer = servers.read(path, read).await;
        *self.0.lock() = servers;
        answer
    }
}

impl LookUp for Reader {
    async fn look_up(&self, service: &ServiceName, id: &str) -> Result<Option<Instance>, Error> {
        self.read(&instance_path(service, id), |body| {
            Format::Json.read_instance(body)?.to_instance()
        })
        .await
    }
}

/// A listing's hash, and what it lists.
fn read(body: &Payload, table: &Table) -> Result<(String, Vec<Change>), String> {
    let mut changes = Vec::new();
    let hash = wire::read_listing(body.reader(), |record| changes.push(table.change(&record)))?;
    Ok((hash, changes))
}
