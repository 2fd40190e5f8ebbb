//! The serving side of Eureka's REST API, and the embedded registry: one node, in memory.

mod listings;
mod operation;
mod reader;
mod registry;
mod routes;
mod store;

#[cfg(test)]
mod tests;

pub use listings::{Listings, Query, Wanted, document};
pub use operation::{Change, Operation, Rejection, routes};
pub use registry::EmbeddedRegistry;
pub use store::{Key, Refusal, Store};
