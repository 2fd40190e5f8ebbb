//! The keys of Spring's three configuration clients, as requests.

mod client;
mod config_server;
mod consul;
mod nacos;

pub use client::{Client, Plan, Planned};
pub use nacos::nacos_servers;

use super::location::Kind;

pub fn plan(kind: Kind, client: &Client<'_>) -> Plan {
    match kind {
        Kind::Nacos => nacos::plan(client),
        Kind::Consul => consul::plan(client),
        _ => config_server::plan(client),
    }
}
