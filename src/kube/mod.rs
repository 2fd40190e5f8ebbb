//! Kubernetes: putting the sidecar into pods, and bringing their calls to it.

mod ca_bundle;
mod dns;
pub mod inject;
mod intercept;
pub mod manifests;
mod templates;
pub mod webhook;

pub use ca_bundle::CaBundle;
pub use dns::serve_dns;
pub use intercept::Interception;

/// The image's user, whose connections are not captured.
pub const USER: u32 = 15001;
pub const CAPTURE_PORT: u16 = 15002;
pub const DNS_PORT: u16 = 15053;
