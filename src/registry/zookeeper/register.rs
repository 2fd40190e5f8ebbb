//! Keeping one instance's node, which lasts as long as its session.
//!
//! Spring's `DiscoveryClient` lists every node, whatever its status. So an app that is starting or
//! stopping has none.

use zookeeper_client::{self as zk, Acl, Acls, AuthId, Client, CreateMode, Permission, Stat};

use super::{Ensemble, answer, explain, node};
use crate::{
    model::{Status, unix_millis},
    registry::{Error, Listed, Register, Registration},
};

pub struct Registrar {
    ensemble: Ensemble,
    app: Registration,
    registered_at: u64,
    path: String,
    client: Option<Client>,
    is_wanted: bool,
}

impl Registrar {
    pub fn new(ensemble: Ensemble, app: &Registration) -> Self {
        let path = format!("{}/{}/{}", ensemble.root, app.name, app.id);
        Self {
            ensemble,
            app: app.clone(),
            registered_at: unix_millis(),
            path,
            client: None,
            is_wanted: false,
        }
    }

    fn session(&self) -> Option<&Client> {
        self.client.as_ref().filter(|client| !client.state().is_terminated())
    }

    /// The node, and whether it belongs to this session.
    async fn node(&self, client: &Client) -> Result<Option<(Vec<u8>, Stat, bool)>, zk::Error> {
        match answer(client.get_data(&self.path)).await {
            Ok((data, stat)) => {
                Ok(Some((data, stat, stat.ephemeral_owner == client.session_id().0)))
            }
            Err(zk::Error::NoNode) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn own_node(&self) -> Result<Option<(Vec<u8>, Stat)>, Error> {
        let Some(client) = self.session() else { return Ok(None) };
        let node = self.node(client).await.map_err(explain)?;
        Ok(node.and_then(|(data, stat, is_own)| is_own.then_some((data, stat))))
    }

    async fn write(&self, client: &Client, data: &[u8]) -> Result<(), zk::Error> {
        let node = self.node(client).await?;
        if let Some((_, _, true)) = node {
            return answer(client.set_data(&self.path, data, None)).await.map(drop);
        }
        let acls = self.acls(client).await?;
        let parent = self.path.rsplit_once('/').map_or("/", |(parent, _)| parent);
        // A login may have rights only within its service.
        if answer(client.check_stat(parent)).await?.is_none() {
            answer(client.mkdir(parent, &CreateMode::Container.with_acls(Acls::new(&acls))))
                .await?;
        }
        // An earlier session's node would go with that session, so it is replaced in one step.
        let mut step = client.new_multi_writer();
        if node.is_some() {
            step.add_delete(&self.path, None)?;
        }
        step.add_create(&self.path, data, &CreateMode::Ephemeral.with_acls(Acls::new(&acls)))?;
        answer(async { step.commit().await.map(drop).map_err(zk::Error::from) }).await
    }

    /// That of a process that was killed would bring calls too early.
    async fn remove_any(&self, client: &Client) -> Result<(), zk::Error> {
        match answer(client.delete(&self.path, None)).await {
            Err(zk::Error::NoNode) => Ok(()),
            other => other,
        }
    }

    /// ZooKeeper inherits nothing, so new nodes are given what the root allows, or are left open.
    async fn acls(&self, client: &Client) -> Result<Vec<Acl>, zk::Error> {
        let mut acls = match answer(client.get_acl(self.ensemble.root())).await {
            Err(zk::Error::NoNode) => Acls::anyone_all().to_vec(),
            other => other?.0,
        };
        // Only an administrator is shown the digests.
        acls.retain(|acl| acl.scheme() != "digest" || !acl.id().ends_with(":x"));
        acls.extend(
            self.ensemble.login.as_ref().map(|_| Acl::new(Permission::ALL, AuthId::authed())),
        );
        Ok(acls)
    }
}

impl Register for Registrar {
    fn describe(&mut self, app: &Registration) {
        self.app = app.clone();
    }

    async fn publish(&mut self, status: Status) -> Result<(), Error> {
        let client = match self.session() {
            Some(client) => client.clone(),
            None => self.ensemble.connect(self.app.lease()).await?,
        };
        self.client = Some(client.clone());
        self.is_wanted = status != Status::Starting;
        let written = match self.is_wanted {
            true => self.write(&client, &node::write(&self.app, status, self.registered_at)).await,
            false => self.remove_any(&client).await,
        };
        if written == Err(zk::Error::NoAuth) {
            // The next session reads the credentials again.
            self.client = None;
        }
        written.map_err(explain)
    }

    async fn publish_stop(&mut self) -> Result<(), Error> {
        self.is_wanted = false;
        self.cancel().await
    }

    /// The library keeps the session alive.
    async fn renew(&mut self) -> Result<bool, Error> {
        Ok(!self.is_wanted || self.own_node().await?.is_some())
    }

    async fn cancel(&mut self) -> Result<(), Error> {
        let (Some((_, stat)), Some(client)) = (self.own_node().await?, self.session()) else {
            return Ok(());
        };
        answer(client.delete(&self.path, Some(stat.version))).await.map_err(explain)
    }

    async fn read_back(&mut self) -> Result<Option<Listed>, Error> {
        Ok(self.own_node().await?.map(|(data, _)| Listed {
            status: node::read(&self.app.id, &data).map_or(Status::Unknown, |own| own.status),
            status_override: None,
            is_current: true,
        }))
    }

    async fn until_dropped(&mut self) {
        let Some(client) = &self.client else { return std::future::pending().await };
        let mut states = client.state_watcher();
        while !states.state().is_terminated() {
            states.changed().await;
        }
        self.client = None;
    }
}
