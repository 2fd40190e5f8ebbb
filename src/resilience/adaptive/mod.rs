//! `limits.adaptive`: keeping an overloaded service's queue in the sidecar.
//!
//! A service that gets more than it can do queues the rest, until every answer comes after its
//! caller has left. Three steps prevent that, each on its own evidence:
//!
//! 1. Latency climbs as a growing queue makes it climb (`ramp`). Calls beyond a limit then wait
//!    here instead. That refuses nothing.
//! 2. Latency falls with the limit, which proves the queue (`search`). If it does not, the service
//!    is merely slow, and the limit ends.
//! 3. Callers give up (`impatience`). The newest call then goes first, and with the queue proven,
//!    a call that has waited a while is refused.

mod cohort;
mod impatience;
mod limiter;
mod membership;
mod ramp;
mod search;
mod slots;
mod time;

pub use limiter::{Ending, Entry, Limit, Limiter, Slot, Turn};
pub use membership::Membership;
