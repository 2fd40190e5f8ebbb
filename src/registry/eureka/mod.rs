//! Eureka: a client of its REST API, and a single-node server of it.

mod discover;
mod register;
pub mod server;
mod servers;
mod wire;

use std::time::{SystemTime, UNIX_EPOCH};

pub use discover::Discovery;
pub use register::Registrar;

/// Where Spring's clients look when they are told nothing.
pub const DEFAULT_URL: &str = "http://localhost:8761/eureka";

/// Eureka's timestamps are milliseconds since 1970.
fn timestamp() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
