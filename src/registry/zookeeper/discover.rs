//! Finding the services under the root, and reading the nodes that a recursive watch names.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use tokio::time::{sleep, timeout};
use zookeeper_client::{
    self as zk, AddWatchMode, Client, EventType, PersistentWatcher, WatchedEvent,
};

use super::{Ensemble, answer, explain, node, tree};
use crate::{
    log_limit,
    model::Instance,
    registry::{
        Demand, Discover, Error, Listing, entry,
        subscriptions::{ReadError, Subscriptions},
    },
};

/// A reader's session owns nothing, so this only bounds how long a silent server goes unnoticed.
const SESSION_TIMEOUT: Duration = Duration::from_secs(15);
/// How often a quiet registry is vouched for.
const QUIET: Duration = Duration::from_secs(5);
const READS_AT_ONCE: usize = 64;
/// Also the most changed nodes that are remembered for a service, beyond which all are read.
const EVENTS_AT_ONCE: usize = 1000;

/// A service goes by its path below the root.
pub struct Watch {
    ensemble: Ensemble,
    session: Option<Session>,
    services: Subscriptions<Nodes>,
}

struct Session {
    client: Client,
    watcher: PersistentWatcher,
    /// For each service, the nodes that have changed since its last read began. One that is not
    /// here needs all its nodes read.
    changed: BTreeMap<Arc<str>, BTreeSet<String>>,
    /// The services whose last read has succeeded.
    current: BTreeSet<Arc<str>>,
}

struct Nodes {
    /// Whether the service has no others.
    are_all: bool,
    by_id: BTreeMap<String, Node>,
}

enum Node {
    Instance(Arc<Instance>),
    Gone,
    /// It keeps its last good record.
    Unreadable,
}

impl Discover for Watch {
    /// After the first time, it waits for a change.
    async fn fetch(&mut self) -> Result<Option<Listing>, Error> {
        // A watch tells nothing of what happens during a break, so after any all is read again.
        let mut session = match self.session.take() {
            Some(session) => session,
            None => self.connect().await?,
        };
        self.follow(&mut session).await?;
        while self.services.is_gathering() {
            self.follow(&mut session).await?;
        }
        self.session = Some(session);
        Ok(self.services.listing())
    }
}

impl Watch {
    pub fn new(ensemble: Ensemble, demand: &Demand) -> Self {
        Self { ensemble, session: None, services: Subscriptions::new(demand) }
    }

    async fn connect(&mut self) -> Result<Session, Error> {
        let client = self.ensemble.connect(SESSION_TIMEOUT).await?;
        let watcher = client.watch(self.ensemble.root(), AddWatchMode::PersistentRecursive);
        let watcher = answer(watcher).await.map_err(explain)?;
        let names = tree::services(&client, &self.ensemble).await?;
        self.services.start_over();
        self.services.set_names(names.into_iter())?;
        Ok(Session { client, watcher, changed: BTreeMap::new(), current: BTreeSet::new() })
    }

    async fn follow(&mut self, session: &mut Session) -> Result<(), Error> {
        let Session { client, watcher, changed, current } = session;
        let start = |service: &Arc<str>| {
            let is_current = current.remove(service);
            let ids = changed.insert(Arc::clone(service), BTreeSet::new()).filter(|_| is_current);
            read(
                client.clone(),
                format!("{}/{service}", self.ensemble.root),
                Arc::clone(service),
                ids,
            )
        };
        tokio::select! {
            read = self.services.next(start) => {
                if let Some((service, nodes)) = read {
                    self.take(&service, nodes);
                    current.insert(service);
                }
            }
            event = watcher.changed() => self.take_events(session, event).await?,
            () = sleep(QUIET) => {}
        }
        Ok(())
    }

    /// Takes one, and those that have come with it.
    async fn take_events(
        &mut self,
        session: &mut Session,
        first: WatchedEvent,
    ) -> Result<(), Error> {
        let mut events = vec![first];
        while events.len() < EVENTS_AT_ONCE
            && events.last().is_some_and(|last| last.event_type != EventType::Session)
            && let Ok(event) = timeout(Duration::ZERO, session.watcher.changed()).await
        {
            events.push(event);
        }
        // Whether each name that comes or goes is there in the end.
        let mut names = BTreeMap::new();
        for WatchedEvent { event_type, path, .. } in &events {
            if *event_type == EventType::Session {
                return Err(Error("the connection to ZooKeeper is lost".into()));
            }
            let below = path.strip_prefix(&self.ensemble.root).unwrap_or_default();
            let below = below.trim_start_matches('/');
            if *event_type == EventType::NodeDeleted {
                names.insert(below, false);
            }
            let Some((service, id)) = below.rsplit_once('/') else { continue };
            names.insert(service, true);
            self.services.outdate(service);
            if let Some(ids) = session.changed.get_mut(service)
                && ids.insert(id.into())
                && ids.len() > EVENTS_AT_ONCE
            {
                session.changed.remove(service);
            }
        }
        names.retain(|name, is_there| self.services.lists(name) != *is_there);
        if !names.is_empty() {
            let kept = self.services.names().filter(|name| !names.contains_key(&***name)).cloned();
            let new =
                names.iter().filter(|(_, is_there)| **is_there).map(|(name, _)| (*name).into());
            self.services.set_names(Vec::from_iter(kept.chain(new)).into_iter())?;
            session.changed.retain(|service, _| self.services.follows(service));
            session.current.retain(|service| self.services.follows(service));
        }
        Ok(())
    }

    fn take(&mut self, service: &str, Nodes { are_all, by_id }: Nodes) {
        let is_kept = |one: &&Arc<Instance>| match by_id.get(&*one.id) {
            Some(node) => matches!(node, Node::Unreadable),
            None => !are_all,
        };
        let mut all =
            Vec::from_iter(self.services.instances(service).iter().filter(is_kept).cloned());
        all.extend(by_id.into_values().filter_map(|node| match node {
            Node::Instance(one) => Some(one),
            Node::Gone | Node::Unreadable => None,
        }));
        self.services.set(service, all, self.services.missing(service));
    }
}

/// These nodes under `path`, or all.
async fn read(
    client: Client,
    path: String,
    service: Arc<str>,
    ids: Option<BTreeSet<String>>,
) -> Result<Nodes, ReadError> {
    let mut nodes = Nodes { are_all: ids.is_none(), by_id: BTreeMap::new() };
    let ids = match ids {
        Some(ids) => Vec::from_iter(ids),
        None => tree::children(&client, &path).await.map_err(explain)?,
    };
    for ids in ids.chunks(READS_AT_ONCE) {
        let paths: Vec<_> = ids.iter().map(|id| format!("{path}/{id}")).collect();
        // Each is sent as it is made.
        let reads: Vec<_> = paths.iter().map(|path| client.get_data(path)).collect();
        for (id, read) in ids.iter().zip(reads) {
            let node = match answer(read).await {
                // One on the way to a nested service.
                Ok((data, stat))
                    if stat.num_children > 0 || (data.is_empty() && stat.version == 0) =>
                {
                    Node::Gone
                }
                Ok((data, _)) => entry::usable(&service, node::read(id, &data))
                    .map_or(Node::Unreadable, Node::Instance),
                Err(zk::Error::NoNode) => Node::Gone,
                Err(error @ (zk::Error::NoAuth | zk::Error::BadArguments(_))) => {
                    if log_limit::is_due(("closed", &service)) {
                        tracing::warn!(
                            service = &*service,
                            error = explain(error).0,
                            "cannot read a service's node"
                        );
                    }
                    Node::Gone
                }
                Err(error) => return Err(explain(error).into()),
            };
            nodes.by_id.insert(id.clone(), node);
        }
    }
    Ok(nodes)
}
