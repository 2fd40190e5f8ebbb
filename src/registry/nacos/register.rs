//! Keeping one instance registered.

use std::{sync::Arc, time::Duration};

use http::Method;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::{
    Cluster,
    connection::{self, Connection, Failure, NO_HANDLER, Requests},
    record,
};
use crate::{
    document::items,
    model::Status,
    registry::{Error, Listed, Register, Registration},
};

/// A server answers queries from a cache, which it renews half a second after a change.
const CACHED_FOR: Duration = Duration::from_millis(1500);

pub struct Registrar {
    cluster: Cluster,
    app: Registration,
    /// Nacos's word for a zone.
    cluster_name: Option<String>,
    is_ephemeral: bool,
    connection: Option<Connection>,
    /// What the server was last told, and when.
    published: Option<(Status, Instant)>,
    /// Whether the server may hold the instance as this sidecar disabled it.
    was_disabled: bool,
    is_overridden: bool,
}

impl Registrar {
    pub fn new(
        cluster: Cluster,
        app: &Registration,
        cluster_name: Option<String>,
        is_ephemeral: bool,
    ) -> Self {
        Self {
            cluster,
            app: app.clone(),
            cluster_name,
            is_ephemeral,
            connection: None,
            published: None,
            was_disabled: false,
            is_overridden: false,
        }
    }

    fn open_connection(&self) -> Option<&Connection> {
        self.connection.as_ref().filter(|connection| !connection.closed.is_cancelled())
    }

    async fn tell(&mut self, action: &str, enabled: bool) -> Result<(), Error> {
        let requests = match self.open_connection() {
            Some(connection) => connection.requests.clone(),
            None => {
                let opened = Connection::open(&self.cluster, Arc::new(|_| ())).await?;
                self.connection.insert(opened).requests.clone()
            }
        };
        let instance =
            record::write(&self.app, self.cluster_name.as_deref(), self.is_ephemeral, enabled);
        let fields =
            self.cluster.about(&self.app.name, json!({"type": action, "instance": instance}));
        let kind = if self.is_ephemeral { "InstanceRequest" } else { "PersistentInstanceRequest" };
        match requests.ask(kind, &fields).await {
            Err(Failure { code: NO_HANDLER, .. }) => self.tell_over_http(&requests, &fields).await,
            other => Ok(other.map(drop)?),
        }
    }

    /// Before 2.3, a server takes a persistent instance only there.
    async fn tell_over_http(&self, requests: &Requests, fields: &Value) -> Result<(), Error> {
        let method =
            if fields["type"] == "registerInstance" { Method::POST } else { Method::DELETE };
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        let pairs = fields["instance"].as_object().into_iter().flatten();
        let pairs: Vec<_> = pairs.map(|(key, value)| (&**key, text(value))).collect();
        let terms: Vec<_> = pairs.iter().map(|(key, value)| (*key, &**value)).collect();
        let reply = requests.ask_over_http(method, "v1/ns/instance", &self.app.name, &terms).await;
        match reply.map_err(Error)? {
            (status, _) if status.is_success() => Ok(()),
            (status, _) => Err(Error(format!("Nacos answered {status} to a persistent instance"))),
        }
    }

    /// A server leaves out whatever is not enabled.
    async fn is_listed(&self) -> Result<bool, Error> {
        let connection = self.open_connection().ok_or_else(connection::lost)?;
        let fields =
            self.cluster.about(&self.app.name, json!({"cluster": "", "healthyOnly": false}));
        let reply = connection.requests.ask("ServiceQueryRequest", &fields).await?;
        let mut all = items(&reply["serviceInfo"]["hosts"])
            .flat_map(|host| record::read(&self.app.name, host));
        Ok(all.any(|one| one.address == self.app.address && one.status != Status::OutOfService))
    }
}

impl Register for Registrar {
    fn describe(&mut self, app: &Registration) {
        self.app = app.clone();
    }

    async fn publish(&mut self, status: Status) -> Result<(), Error> {
        let enabled = status == Status::Up;
        self.published = None;
        // r-nacos never lets a registration enable an instance that it has.
        if enabled && self.was_disabled {
            self.tell("deregisterInstance", false).await?;
        }
        self.was_disabled = !enabled;
        self.tell("registerInstance", enabled).await?;
        if !enabled {
            // Once an operator has edited an instance, their `enabled` stands over its own.
            sleep(CACHED_FOR).await;
            if self.is_listed().await? {
                self.cancel().await?;
            }
        }
        self.published = Some((status, Instant::now()));
        Ok(())
    }

    async fn publish_stop(&mut self) -> Result<(), Error> {
        self.cancel().await?;
        self.published = Some((Status::Down, Instant::now()));
        Ok(())
    }

    /// The connection is the lease.
    async fn renew(&mut self) -> Result<bool, Error> {
        let is_kept = self.open_connection().is_some() && self.published.is_some();
        if is_kept && self.is_overridden {
            self.tell("registerInstance", true).await?;
        }
        Ok(is_kept)
    }

    async fn cancel(&mut self) -> Result<(), Error> {
        self.tell("deregisterInstance", false).await
    }

    /// An operator's doing cannot be read. It shows in that registering again does not help.
    async fn read_back(&mut self) -> Result<Option<Listed>, Error> {
        let (Some(_), Some((status, at))) = (self.open_connection(), self.published) else {
            return Ok(None);
        };
        if status != Status::Up {
            self.is_overridden = false;
        } else if at.elapsed() >= CACHED_FOR {
            let mut is_listed = self.is_listed().await?;
            if !is_listed && !self.is_overridden {
                self.tell("registerInstance", true).await?;
                sleep(CACHED_FOR).await;

                is_listed = self.is_listed().await?;
            }
            self.is_overridden = !is_listed;
        }
        let status_override = self.is_overridden.then_some(Status::OutOfService);
        Ok(Some(Listed {
            status: status_override.unwrap_or(status),
            status_override,
            is_current: true,
        }))
    }

    async fn until_dropped(&mut self) {
        let Some(connection) = &self.connection else { return std::future::pending().await };
        connection.closed.cancelled().await;
        self.connection = None;
    }
}
