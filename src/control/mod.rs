//! The two ends of the stream between sidecars and the control plane.

pub mod client;
mod key;
pub mod plane;
pub mod tokens;

pub use key::InstanceKey;

/// Above the largest rules file, and a service of 100,000 instances.
const MAX_MESSAGE_BYTES: usize = 64 << 20;
