//! Reading every node under the root, and then those that a recursive watch names.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use tokio::time::timeout;
use zookeeper_client::{
    self as zk, AddWatchMode, Client, EventType, PersistentWatcher, WatchedEvent,
};

use super::{Ensemble, answer, explain, node};
use crate::{
    log_limit,
    registry::{
        Discover, Error, Listing, entry,
        mirror::{MAX_SERVICES, Mirror},
    },
};

/// A reader's session owns nothing, so this only bounds how long a silent server goes unnoticed.
const SESSION_TIMEOUT: Duration = Duration::from_secs(15);
/// How often a quiet registry is vouched for.
const QUIET: Duration = Duration::from_secs(5);
const READS_AT_ONCE: usize = 64;
const EVENTS_AT_ONCE: usize = 1000;

pub struct Watch {
    ensemble: Ensemble,
    session: Option<(Client, PersistentWatcher)>,
    mirror: Mirror,
}

impl Discover for Watch {
    /// After the first time, it waits for a change.
    async fn fetch(&mut self) -> Result<Option<Listing>, Error> {
        // A watch tells nothing of what happens during a break, so after any all is read again.
        let session = match self.session.take() {
            Some((client, mut watcher)) => {
                self.follow(&client, &mut watcher).await?;
                (client, watcher)
            }
            None => self.read_all().await?,
        };
        self.session = Some(session);
        Ok(self.mirror.listing())
    }
}

impl Watch {
    pub fn new(ensemble: Ensemble) -> Self {
        Self { ensemble, session: None, mirror: Mirror::default() }
    }

    async fn read_all(&mut self) -> Result<(Client, PersistentWatcher), Error> {
        let client = self.ensemble.connect(SESSION_TIMEOUT).await?;
        let root = self.ensemble.root();
        let watcher = answer(client.watch(root, AddWatchMode::PersistentRecursive)).await;
        let (watcher, services) =
            (watcher.map_err(explain)?, children(&client, root).await.map_err(explain)?);
        if services.len() > MAX_SERVICES {
            return Err(Error(format!("{root} has more than {MAX_SERVICES} children")));
        }
        self.mirror.start_over();
        for service in services {
            let ids = children(&client, &format!("{}/{service}", self.ensemble.root)).await;
            self.read(&client, &service, permitted(&service, ids)?.unwrap_or_default()).await?;
        }
        Ok((client, watcher))
    }

    async fn follow(
        &mut self,
        client: &Client,
        watcher: &mut PersistentWatcher,
    ) -> Result<(), Error> {
        let mut next = tokio::select! {
            event = timeout(QUIET, watcher.changed()) => event.ok(),
            () = self.mirror.until_settled() => None,
        };
        let mut changed = BTreeMap::<String, BTreeSet<String>>::new();
        for taken in 1.. {
            let Some(WatchedEvent { event_type, path, .. }) = next else { break };
            if event_type == EventType::Session {
                return Err(Error("the connection to ZooKeeper is lost".into()));
            }
            let below = path.strip_prefix(&self.ensemble.root).unwrap_or_default();
            if let ["", service, id] = below.split('/').collect::<Vec<_>>()[..] {
                changed.entry(service.into()).or_default().insert(id.into());
            }
            next = if taken < EVENTS_AT_ONCE {
                timeout(Duration::ZERO, watcher.changed()).await.ok()
            } else {
                None
            };
        }
        for (service, ids) in changed {
            self.read(client, &service, ids.into_iter().collect()).await?;
        }
        Ok(())
    }

    /// Brings these nodes of a service up to date.
    async fn read(
        &mut self,
        client: &Client,
        service: &str,
        ids: Vec<String>,
    ) -> Result<(), Error> {
        let known = self.mirror.instances(service).iter();
        let mut all: BTreeMap<_, _> = known.map(|one| (one.id.clone(), Arc::clone(one))).collect();
        for ids in ids.chunks(READS_AT_ONCE) {
            let paths: Vec<_> =
                ids.iter().map(|id| format!("{}/{service}/{id}", self.ensemble.root)).collect();
            // Each is sent as it is made.
            let reads: Vec<_> = paths.iter().map(|path| client.get_data(path)).collect();
            for (id, read) in ids.iter().zip(reads) {
                match permitted(service, answer(read).await)? {
                    // One that has become unreadable keeps its last good record.
                    Some((data, _)) => all.extend(
                        entry::usable(service, node::read(id, &data))
                            .map(|one| (one.id.clone(), one)),
                    ),
                    None => drop(all.remove(&**id)),
                }
            }
        }
        self.mirror.set(service, all.into_values().collect())
    }
}

async fn children(client: &Client, path: &str) -> Result<Vec<String>, zk::Error> {
    match answer(client.list_children(path)).await {
        Err(zk::Error::NoNode) => Ok(Vec::new()),
        other => other,
    }
}

/// `None` for a node that is gone, or closed to this reader, which must not hide the others.
fn permitted<T>(service: &str, read: Result<T, zk::Error>) -> Result<Option<T>, Error> {
    match read {
        Err(zk::Error::NoNode) => Ok(None),
        Err(error @ (zk::Error::NoAuth | zk::Error::BadArguments(_))) => {
            if log_limit::is_due(("closed", service)) {
                tracing::warn!(service, error = explain(error).0, "cannot read a service's node");
            }
            Ok(None)
        }
        other => other.map(Some).map_err(explain),
    }
}
