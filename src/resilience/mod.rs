//! Whether a call may go ahead or be repeated, and whether an instance may have it. Each is a
//! state machine with no I/O that is told the time, and is told its rule at each step, so that
//! its state outlives a change of rules.

pub mod adaptive;
mod breaker;
mod budget;
mod bulkhead;
mod latency;
pub mod operation;
mod outage;
pub mod outlier;
pub mod queue;
mod rate_limit;
pub mod retry;
mod window;

pub use breaker::{Breaker, Circuit, Ticket};
pub use budget::Budget;
pub use bulkhead::{Bulkhead, Entry};
pub use latency::LatencyStats;
pub use outage::{Outage, Unreached};
pub use rate_limit::TokenBuckets;
