//! Counts of calls, by outcome and by latency.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use crate::model::Outcome;

/// The upper bounds of the latency buckets, in microseconds.
pub const BUCKETS: [u64; 16] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000, 30_000_000, 60_000_000,
];

#[derive(Debug, Default)]
pub struct Calls {
    outcomes: [AtomicU64; Outcome::ALL.len()],
    latencies: [AtomicU64; BUCKETS.len() + 1],
    total_micros: AtomicU64,
}

impl Calls {
    pub fn record(&self, outcome: Outcome, latency: Duration) {
        let micros = latency.as_micros() as u64;
        self.outcomes[outcome.index()].fetch_add(1, Relaxed);
        self.latencies[BUCKETS.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
        self.total_micros.fetch_add(micros, Relaxed);
    }

    pub fn outcomes(&self) -> impl Iterator<Item = (Outcome, u64)> {
        Outcome::ALL.into_iter().zip(self.outcomes.iter().map(|count| count.load(Relaxed)))
    }

    pub fn count(&self, outcome: Outcome) -> u64 {
        self.outcomes[outcome.index()].load(Relaxed)
    }

    pub fn total(&self) -> u64 {
        self.outcomes().map(|(_, count)| count).sum()
    }

    /// Not cumulative, and with one more for what is above the last bound.
    pub fn latencies(&self) -> impl Iterator<Item = u64> {
        self.latencies.iter().map(|count| count.load(Relaxed))
    }

    pub fn total_seconds(&self) -> f64 {
        self.total_micros.load(Relaxed) as f64 / 1e6
    }
}

/// In milliseconds, from counts as [`Calls::latencies`] has them, and interpolated as Prometheus does.
pub fn quantile(latencies: &[f64], share: f64) -> Option<f64> {
    let mut left = latencies.iter().sum::<f64>() * share;
    let mut low = 0.0;
    for (count, high) in latencies.iter().zip(BUCKETS.map(|micros| micros as f64 / 1e3)) {
        if *count > 0.0 && left <= *count {
            return Some(low + (high - low) * left / count);
        }
        (left, low) = (left - count, high);
    }
    (left > 0.0).then_some(low)
}

#[cfg(test)]
mod tests {
    use super::quantile;

    #[test]
    fn a_quantile_lies_within_its_bucket() {
        assert_eq!(quantile(&[0.0, 10.0], 0.5), Some(0.75));
        assert_eq!(quantile(&[0.0; 17], 0.5), None);
        assert_eq!(quantile(&[[0.0; 16].as_slice(), &[1.0]].concat(), 0.99), Some(60_000.0));
    }
}
