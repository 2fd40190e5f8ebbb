//! Eureka: a client of its REST API, and a single-node server of it.

mod cluster;
mod discover;
mod register;
pub mod server;
mod servers;
mod table;
pub mod wire;

pub use cluster::{Cluster, InDns};
pub use discover::{Discovery, FetchOptions, Reader};
pub use register::Registrar;

use super::entry::encoded;
use crate::model::ServiceName;

/// Where Spring's clients look when they are told nothing.
pub const DEFAULT_URL: &str = "http://localhost:8761/eureka";

fn app_path(service: &ServiceName) -> String {
    format!("apps/{}", encoded(&service.as_str().to_uppercase()))
}

fn instance_path(service: &ServiceName, id: &str) -> String {
    format!("{}/{}", app_path(service), encoded(id))
}
