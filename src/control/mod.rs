//! The two ends of the stream between sidecars and the control plane.

mod client;
mod server;

use std::time::Duration;

pub use client::follow;
pub use server::{RulesFeed, serve};

/// Each end pings a silent connection this often, and drops it when no answer comes in as long.
const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// Above the largest rules file.
const MAX_MESSAGE_BYTES: usize = 32 << 20;
