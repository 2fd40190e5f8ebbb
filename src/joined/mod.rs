//! An app that has joined the mesh: its Eureka client takes the sidecar for its server.

mod api;
mod lease;
mod listing;

pub use api::EurekaApi;
pub use lease::Announced;
