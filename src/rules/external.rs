//! Hosts outside the mesh that may be called.

use std::str::FromStr;

use crate::{
    document::Problem,
    model::{Address, ServiceName},
};

#[derive(Clone, Debug, PartialEq)]
pub struct ExternalHost {
    /// The pattern as written. Calls are counted under it, never under the host that they named.
    pub name: ServiceName,
    /// A whole host, or a suffix that starts with a dot.
    host: String,
    port: Option<u16>,
}

impl ExternalHost {
    /// `address` must be in lower case.
    pub fn matches(&self, address: &Address) -> bool {
        let host = address.host();
        let host_matches = if self.host.starts_with('.') {
            address.ip().is_none() && host.ends_with(&self.host)
        } else {
            host == self.host
        };
        let port = address.port();
        host_matches && self.port.map_or(port == 80 || port == 443, |listed| port == listed)
    }
}

impl FromStr for ExternalHost {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let text = text.trim().to_ascii_lowercase();
        let (dot, plain) = text.strip_prefix("*.").map_or(("", &*text), |domain| (".", domain));
        let address = Address::parse(plain, Some(80))
            .ok()
            .filter(|address| !address.host().starts_with('.'))
            .ok_or_else(|| Problem::new("write it as host or *.domain, either with :port"))?;
        Ok(Self {
            name: text.parse().map_err(Problem::new)?,
            host: format!("{dot}{}", address.host()),
            port: Address::split(plain).1.map(|_| address.port()),
        })
    }
}
