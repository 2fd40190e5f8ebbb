//! Nacos: the gRPC protocol of its 2.x and 3.x servers.

mod configs;
mod connection;
mod discover;
mod login;
pub mod record;
mod register;

use std::sync::Arc;

pub use configs::Configs;
pub use discover::Watch;
pub use register::Registrar;
use serde_json::{Value, json};

use self::login::Login;
use crate::{model::Address, net::WebUrl, secrets::Secrets};

pub const USUAL_PORT: u16 = 8848;

#[derive(Clone)]
pub struct Cluster {
    /// Their HTTP ports, which take logins.
    servers: Arc<[WebUrl]>,
    /// From there to their gRPC ports.
    port_offset: i32,
    login: Option<Arc<Login>>,
    namespace: String,
    group: String,
    /// What its connections are for: `naming` or `config`.
    module: &'static str,
}

impl Cluster {
    /// `login` is `USER:PASSWORD`.
    pub fn new(
        servers: &[WebUrl],
        port_offset: i32,
        login: Option<Secrets>,
        namespace: &str,
        group: &str,
    ) -> Self {
        let login = login.map(|secret| Login::new(secret).into());
        Self {
            servers: servers.into(),
            port_offset,
            login,
            namespace: namespace.into(),
            group: group.into(),
            module: "naming",
        }
    }

    pub fn first(&self) -> Option<&Address> {
        self.servers.first().map(|url| &url.dial.address)
    }

    /// A request about `service`, with `more` fields.
    fn about(&self, service: &str, mut more: Value) -> Value {
        (more["namespace"], more["groupName"]) = (json!(self.namespace), json!(self.group));
        (more["serviceName"], more["module"]) = (json!(service), json!("naming"));
        more
    }
}
