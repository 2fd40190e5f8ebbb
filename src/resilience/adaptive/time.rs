//! The limiter reckons in seconds, since it takes ratios and logarithms of times.

use std::time::Instant;

pub fn seconds(from: Instant, to: Instant) -> f64 {
    to.saturating_duration_since(from).as_secs_f64()
}
