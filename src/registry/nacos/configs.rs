//! Nacos's configuration service: reading a document, and waiting for it to change.

use std::{sync::Arc, time::Duration};

use serde_json::{Value, json};
use tokio::{
    sync::{Mutex, watch},
    time::timeout,
};

use super::{
    Cluster,
    connection::{Connection, lost},
};
use crate::{
    document::items,
    registry::{Error, Versioned},
};

/// The `errorCode` for a document that there is not.
const NOT_FOUND: u64 = 300;
/// A push can be lost, so the server is asked again after this long.
const LISTEN_FOR: Duration = Duration::from_secs(180);

/// The documents of one namespace, over one connection.
pub struct Configs {
    cluster: Cluster,
    connection: Mutex<Option<Arc<Connection>>>,
    pushes: watch::Sender<()>,
}

impl Configs {
    pub fn new(mut cluster: Cluster) -> Self {
        cluster.module = "config";
        // To servers of 2.x, `public` would be another namespace than the default one.
        if cluster.namespace == "public" {
            cluster.namespace.clear();
        }
        Self { cluster, connection: Mutex::default(), pushes: watch::Sender::default() }
    }

    /// The content is empty if there is no such document.
    pub async fn read(&self, data_id: &str, group: &str) -> Result<Versioned<String>, Error> {
        let mut query = self.about(data_id, group);
        query["module"] = "config".into();
        let reply = match self.ask("ConfigQueryRequest", &query).await? {
            (_, None) => return Ok(Versioned::default()),
            (_, Some(reply)) => reply,
        };
        let text = |key: &str| reply[key].as_str().map(String::from);
        if text("encryptedDataKey").is_some_and(|key| !key.is_empty()) {
            return Err(Error("it is encrypted with a plugin of Nacos".into()));
        }
        let (content, version) = text("content").zip(text("md5")).ok_or_else(unreadable)?;
        Ok(Versioned { content, version })
    }

    /// Ends when the document is no longer that of `version`.
    pub async fn until_changed(
        &self,
        data_id: &str,
        group: &str,
        version: &str,
    ) -> Result<(), Error> {
        let mut context = self.about(data_id, group);
        context["md5"] = version.into();
        let listen = json!({"listen": true, "configListenContexts": [context], "module": "config"});
        loop {
            let mut pushes = self.pushes.subscribe();
            let (connection, reply) = self.ask("ConfigBatchListenRequest", &listen).await?;
            if items(&reply.ok_or_else(unreadable)?["changedConfigs"]).next().is_some() {
                return Ok(());
            }
            tokio::select! {
                _ = timeout(LISTEN_FOR, pushes.changed()) => {}
                () = connection.closed.cancelled() => return Err(lost()),
            }
        }
    }

    fn about(&self, data_id: &str, group: &str) -> Value {
        json!({"dataId": data_id, "group": group, "tenant": self.cluster.namespace})
    }

    async fn ask(
        &self,
        kind: &str,
        fields: &Value,
    ) -> Result<(Arc<Connection>, Option<Value>), Error> {
        let connection = self.connect().await?;
        match connection.requests.ask(kind, fields).await {
            Ok(reply) => Ok((connection, Some(reply))),
            Err(failure) if failure.code == NOT_FOUND => Ok((connection, None)),
            Err(failure) => {
                if !failure.is_final() {
                    connection.closed.cancel();
                }
                Err(failure.into())
            }
        }
    }

    async fn connect(&self) -> Result<Arc<Connection>, Error> {
        let mut current = self.connection.lock().await;
        if let Some(open) = current.as_ref().filter(|open| !open.closed.is_cancelled()) {
            return Ok(Arc::clone(open));
        }
        let pushes = self.pushes.clone();
        let listener = move |push: &Value| {
            if push["dataId"].is_string() {
                pushes.send_replace(());
            }
        };
        let opened = Connection::open(&self.cluster, Arc::new(listener)).await?;
        Ok(Arc::clone(current.insert(opened.into())))
    }
}

fn unreadable() -> Error {
    Error("the answer of Nacos cannot be read".into())
}
