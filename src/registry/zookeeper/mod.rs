//! ZooKeeper: ephemeral nodes in the format of Curator's service discovery.

mod discover;
pub mod node;
mod register;

use std::time::Duration;

pub use discover::Watch;
pub use register::Registrar;
use zookeeper_client::{self as zk, Client};

use super::Error;
use crate::{model::Address, secrets::Secrets};

pub const USUAL_PORT: u16 = 2181;
/// For each server to take a connection, and for an answer.
const ANSWER_TIME: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Ensemble {
    pub servers: Vec<Address>,
    /// The node that the services are under, without a slash at its end.
    pub root: String,
    /// `USER:PASSWORD`, for the digest scheme.
    pub login: Option<Secrets>,
}

impl Ensemble {
    fn root(&self) -> &str {
        if self.root.is_empty() { "/" } else { &self.root }
    }

    async fn connect(&self, session_timeout: Duration) -> Result<Client, Error> {
        let mut connector = Client::connector()
            .with_session_timeout(session_timeout)
            .with_connection_timeout(ANSWER_TIME.min(session_timeout / 2))
            .with_fail_eagerly();
        if let Some(login) = &self.login {
            connector = connector.with_auth("digest", login.first().as_bytes());
        }
        let servers: Vec<_> = self.servers.iter().map(Address::to_string).collect();
        let servers = servers.join(",");
        let connected = Box::pin(connector.connect(&servers)).await;
        connected.map_err(|error| Error(format!("{servers}: cannot connect: {}", explain(error))))
    }
}

/// The library would wait for as long as the session might still be alive.
async fn answer<T>(request: impl Future<Output = Result<T, zk::Error>>) -> Result<T, zk::Error> {
    tokio::time::timeout(ANSWER_TIME, request).await.unwrap_or(Err(zk::Error::Timeout))
}

fn explain(error: zk::Error) -> Error {
    Error(match error {
        zk::Error::NoAuth | zk::Error::AuthFailed => {
            format!("ZooKeeper refuses access ({error}); check --zookeeper-auth")
        }
        zk::Error::Unimplemented => "the server must be ZooKeeper 3.6 or later".into(),
        zk::Error::NoHosts => "no server takes a session".into(),
        other => other.to_string(),
    })
}
