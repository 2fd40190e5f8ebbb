//! Subscribing to every service of a group. Instances are pushed, but new names must be asked for.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{
    sync::Notify,
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{
    Cluster,
    connection::{self, Connection},
    record,
};
use crate::{
    document::items,
    model::Instance,
    registry::{
        Discover, Error, Listing, entry,
        mirror::{MAX_SERVICES, Mirror},
    },
};

const PAGE: usize = 500;
const REQUESTS_AT_ONCE: usize = 16;
/// Every service is read again within this many looks at the names, in case a push was lost.
const LOOKS_PER_ROUND: usize = 60;

pub struct Watch {
    cluster: Cluster,
    /// Between looks at the names.
    interval: Duration,
    session: Option<Session>,
    mirror: Mirror,
}

struct Session {
    connection: Connection,
    inbox: Arc<Inbox>,
    next_look: Instant,
    looks: usize,
}

/// The latest word on each service that is subscribed to, so that pushes need no queue.
#[derive(Default)]
struct Inbox {
    services: Mutex<BTreeMap<String, Latest>>,
    has_news: Notify,
}

#[derive(Default)]
struct Latest {
    /// On the server's clock. A push and a reply may overtake each other.
    made_at: u64,
    unread: Option<Vec<Arc<Instance>>>,
}

impl Inbox {
    fn put(&self, info: &Value) {
        let name = info["name"].as_str().unwrap_or_default();
        let name = name.split_once("@@").map_or(name, |(_group, name)| name);
        let (mut services, made_at) =
            (self.services.lock(), info["lastRefTime"].as_u64().unwrap_or_default());
        if let Some(latest) = services.get_mut(name).filter(|latest| latest.made_at <= made_at) {
            let all = items(&info["hosts"])
                .filter_map(|host| entry::usable(name, record::read(name, host)));
            *latest = Latest { made_at, unread: Some(all.collect()) };
            self.has_news.notify_one();
        }
    }
}

impl Discover for Watch {
    /// After the first time, it waits for a push or the next look.
    async fn fetch(&mut self) -> Result<Option<Listing>, Error> {
        let mut session = match self.session.take() {
            Some(session) => session,
            None => self.connect().await?,
        };
        tokio::select! {
            biased;
            () = session.connection.closed.cancelled() => return Err(connection::lost()),
            () = sleep_until(session.next_look) => self.look(&mut session).await?,
            () = session.inbox.has_news.notified() => {}
            () = self.mirror.until_settled() => {}
        }
        for (name, latest) in &mut *session.inbox.services.lock() {
            latest.unread.take().map_or(Ok(()), |all| self.mirror.set(name, all))?;
        }
        self.session = Some(session);
        Ok(self.mirror.listing())
    }
}

impl Watch {
    pub fn new(cluster: Cluster, interval: Duration) -> Self {
        Self { cluster, interval, session: None, mirror: Mirror::default() }
    }

    async fn connect(&mut self) -> Result<Session, Error> {
        let inbox = Arc::new(Inbox::default());
        let told = Arc::clone(&inbox);
        let listener =
            move |push: &Value| push.get("serviceInfo").iter().for_each(|info| told.put(info));
        let connection = Connection::open(&self.cluster, Arc::new(listener)).await?;
        self.mirror.start_over();
        let mut session = Session { connection, inbox, next_look: Instant::now(), looks: 0 };
        self.look(&mut session).await?;
        session.inbox.has_news.notify_one();
        Ok(session)
    }

    async fn look(&mut self, session: &mut Session) -> Result<(), Error> {
        let (names, mut changes) = (self.names(&session.connection).await?, Vec::new());
        {
            let mut services = session.inbox.services.lock();
            for (position, (name, latest)) in services.iter_mut().enumerate() {
                // Pages shift as services come and go, so a missing name must also be empty.
                if !names.contains(name) && self.mirror.instances(name).is_empty() {
                    changes.push((name.clone(), false));
                } else if !names.contains(name)
                    || (position + session.looks).is_multiple_of(LOOKS_PER_ROUND)
                {
                    // Which also gets past a server's clock that was set back.
                    latest.made_at = 0;
                    changes.push((name.clone(), true));
                }
            }
            changes
                .iter()
                .filter(|(_, is_kept)| !is_kept)
                .for_each(|(name, _)| drop(services.remove(name)));
            for name in names {
                if !services.contains_key(&name) {
                    services.insert(name.clone(), Latest::default());
                    changes.push((name, true));
                }
            }
        }
        for changes in changes.chunks(REQUESTS_AT_ONCE) {
            let asked = changes.iter().map(|(name, subscribe)| {
                let fields =
                    self.cluster.about(name, json!({"subscribe": subscribe, "clusters": ""}));
                let (requests, name) = (session.connection.requests.clone(), name.clone());
                async move { (name, requests.ask("SubscribeServiceRequest", &fields).await) }
            });
            for (service, reply) in asked.collect::<JoinSet<_>>().join_all().await {
                match reply {
                    Ok(reply) => session.inbox.put(&reply["serviceInfo"]),
                    Err(failure) if failure.is_final() => {
                        if crate::log_limit::is_due(("closed", &service)) {
                            tracing::warn!(
                                service,
                                error = Error::from(failure).0,
                                "cannot subscribe to a service"
                            );
                        }
                    }
                    Err(failure) => return Err(failure.into()),
                }
            }
        }
        (session.looks, session.next_look) = (session.looks + 1, Instant::now() + self.interval);
        Ok(())
    }

    async fn names(&self, connection: &Connection) -> Result<BTreeSet<String>, Error> {
        let mut names = BTreeSet::new();
        for page in 1..=MAX_SERVICES / PAGE {
            let fields = self.cluster.about("", json!({"pageNo": page, "pageSize": PAGE}));
            let reply = connection.requests.ask("ServiceListRequest", &fields).await?;
            let listed: Vec<_> = items(&reply["serviceNames"]).take(PAGE).collect();
            names.extend(listed.iter().filter_map(|name| name.as_str()).map(String::from));
            if listed.len() < PAGE
                || reply["count"].as_u64().is_some_and(|count| count <= (page * PAGE) as u64)
            {
                return Ok(names);
            }
        }
        Err(Error(format!("Nacos lists more than {MAX_SERVICES} services")))
    }
}
