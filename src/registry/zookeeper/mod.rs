//! ZooKeeper: ephemeral nodes in the format of Curator's service discovery.

mod discover;
pub mod node;
mod register;
mod tree;

use std::time::Duration;

pub use discover::Watch;
pub use register::Registrar;
use zookeeper_client::{self as zk, Client, SaslOptions, TlsOptions};

use super::Error;
use crate::{model::Address, secrets::Secrets, tls::PemFiles};

pub const USUAL_PORT: u16 = 2181;
/// For each server to take a connection, and for an answer.
const ANSWER_TIME: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Ensemble {
    pub servers: Vec<Address>,
    /// The node that the services are under, without a slash at its end.
    pub root: String,
    /// `USER:PASSWORD`.
    pub login: Option<Secrets>,
    /// Whether that is for SASL's DIGEST-MD5, and not for the digest scheme.
    pub uses_sasl: bool,
    pub tls: Option<PemFiles>,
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
        if let Some(login) = self.login.as_ref().map(Secrets::first) {
            connector = match login.split_once(':').filter(|_| self.uses_sasl) {
                Some((user, password)) => connector
                    .with_sasl(SaslOptions::digest_md5(user.to_owned(), password.to_owned())),
                None => connector.with_auth("digest", login.as_bytes()),
            };
        }
        if let Some(files) = &self.tls {
            connector = connector.with_tls(tls_options(files)?);
        }
        let servers: Vec<_> = self.servers.iter().map(Address::to_string).collect();
        let servers = servers.join(",");
        let connected = match self.tls {
            Some(_) => Box::pin(connector.secure_connect(&servers)).await,
            None => Box::pin(connector.connect(&servers)).await,
        };
        connected.map_err(|error| {
            let advice = match (&error, &self.tls) {
                (zk::Error::NoHosts, Some(_)) => {
                    "; check that the port has TLS, and --registry-ca and --registry-cert"
                }
                (zk::Error::NoHosts, None) => "; a port with TLS needs --zookeeper-tls",
                _ => "",
            };
            Error(format!("{servers}: cannot connect: {}{advice}", explain(error)))
        })
    }
}

/// The files are read for each session, so that they can be renewed.
fn tls_options(files: &PemFiles) -> Result<TlsOptions, Error> {
    let (roots, own) = files.read().map_err(|problem| Error(problem.to_string()))?;
    let options = TlsOptions::new().with_pem_ca(&roots).map_err(explain)?;
    match own {
        Some(own) => options.with_pem_identity(&own, &own).map_err(explain),
        None => Ok(options),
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
