//! Nacos: the gRPC protocol of its 2.x and 3.x servers.

mod configs;
mod connection;
mod disabled;
mod discover;
mod login;
pub mod record;
mod register;
mod signature;

use std::sync::Arc;

pub use configs::Configs;
pub use discover::{Watch, WatchOptions};
pub use register::Registrar;
use serde_json::{Value, json};

use self::login::Login;
use crate::{model::Address, net::WebUrl, secrets::Secrets, tls::Trust};

pub const USUAL_PORT: u16 = 8848;

/// How to reach the servers, and be let in.
#[derive(Clone)]
pub struct Access {
    /// Their HTTP ports, which take logins.
    pub servers: Vec<WebUrl>,
    /// From there to their gRPC ports.
    pub port_offset: i32,
    /// Set if those speak TLS even where the HTTP ports do not.
    pub grpc_tls: Option<Trust>,
    /// `USER:PASSWORD`.
    pub login: Option<Secrets>,
    /// `ID:SECRET`.
    pub key: Option<Secrets>,
}

#[derive(Clone)]
pub struct Cluster {
    access: Arc<Access>,
    login: Option<Arc<Login>>,
    namespace: String,
    group: String,
    /// What its connections are for: `naming` or `config`.
    module: &'static str,
}

impl Cluster {
    pub fn new(access: Access, namespace: &str, group: &str) -> Self {
        let login = access.login.clone().map(|secret| Login::new(secret).into());
        let (access, namespace, group) = (access.into(), namespace.into(), group.into());
        Self { access, login, namespace, group, module: "naming" }
    }

    pub fn in_group(&self, group: &str) -> Self {
        Self { group: group.into(), ..self.clone() }
    }

    pub fn first(&self) -> Option<&Address> {
        self.access.servers.first().map(|url| &url.dial.address)
    }

    /// A request about `service`, with `more` fields.
    fn about(&self, service: &str, mut more: Value) -> Value {
        (more["namespace"], more["groupName"]) = (json!(self.namespace), json!(self.group));
        (more["serviceName"], more["module"]) = (json!(service), json!("naming"));
        more
    }
}
