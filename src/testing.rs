//! What the unit tests of several modules share.

use std::time::Duration;

use proptest::test_runner::{Config, RngSeed};

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Property tests run the same cases every time.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
