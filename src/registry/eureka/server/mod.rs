//! The embedded registry: Eureka's REST API on one node, in memory.

mod listings;
mod reader;
mod registry;
mod routes;
mod store;

#[cfg(test)]
mod tests;

pub use registry::EmbeddedRegistry;
