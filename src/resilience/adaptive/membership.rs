//! Whether an operation's calls stand in the service's queue. The limit is only for those that do.

use std::time::Duration;

use crate::resilience::latency::LatencyStats;

/// An answer is delayed if it takes this many times its operation's baseline,
const DELAYED_FACTOR: f64 = 1.3;
/// and this many seconds more.
const DELAYED_MARGIN: f64 = 0.02;

#[derive(Clone, Copy, Debug, Default)]
pub struct Membership {
    delayed_in_a_row: u8,
    /// What its calls take without a queue, in seconds.
    baseline: f64,
    /// The overload in which it was seen delayed. It stays a member while the limit keeps it quick.
    pub(super) episode: Option<u64>,
}

impl Membership {
    /// Notes how long a call took, or was waited for. Returns whether the limiter should hear of it.
    pub fn note(&mut self, latency: Duration, stats: &LatencyStats) -> bool {
        let was_delayed = self.is_delayed();
        self.baseline = stats.baseline();
        let is_delayed = stats.is_known()
            && latency.as_secs_f64() > stats.baseline() * DELAYED_FACTOR + DELAYED_MARGIN;
        self.delayed_in_a_row =
            if is_delayed { self.delayed_in_a_row.saturating_add(1) } else { 0 };
        was_delayed || self.is_delayed()
    }

    /// Whether the limiter has nothing to do with its calls.
    pub fn is_outside(&self) -> bool {
        !self.is_delayed() && self.episode.is_none()
    }

    pub(super) fn baseline(&self) -> f64 {
        self.baseline
    }

    pub(super) fn is_delayed(&self) -> bool {
        self.delayed_in_a_row >= 2
    }
}
