//! Token buckets, one for each key.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::rules::RateLimit;

const MAX_KEYS: usize = 16_384;

/// A key without a bucket has a full one.
#[derive(Clone, Debug, Default)]
pub struct TokenBuckets {
    /// For the calls that have no key.
    shared: Option<Level>,
    keyed: HashMap<u64, Level>,
}

/// The tokens that were left, and when.
#[derive(Clone, Copy, Debug)]
struct Level(f64, Instant);

impl Level {
    fn tokens(self, rule: &RateLimit, now: Instant) -> f64 {
        let earned = now.saturating_duration_since(self.1).as_secs_f64() * rule.per_second;
        (self.0 + earned).min(rule.burst)
    }
}

impl TokenBuckets {
    /// Takes a token, or says how long it is until the next.
    pub fn take(
        &mut self,
        rule: &RateLimit,
        key: Option<u64>,
        now: Instant,
    ) -> Result<(), Duration> {
        if key.is_some_and(|key| self.keyed.len() >= MAX_KEYS && !self.keyed.contains_key(&key)) {
            self.forget_the_fuller_half(rule, now);
        }
        let full = Level(rule.burst, now);
        let level = match key {
            Some(key) => self.keyed.entry(key).or_insert(full),
            None => self.shared.get_or_insert(full),
        };
        let tokens = level.tokens(rule, now);
        if tokens < 1.0 {
            return Err(Duration::from_secs_f64((1.0 - tokens) / rule.per_second));
        }
        *level = Level(tokens - 1.0, now.max(level.1));
        Ok(())
    }

    pub fn give_back(&mut self, key: Option<u64>) {
        let level = key.map_or(self.shared.as_mut(), |key| self.keyed.get_mut(&key));
        level.into_iter().for_each(|level| level.0 += 1.0);
    }

    /// So a crowd of new keys is never refused, and does not free a key that is at its limit.
    fn forget_the_fuller_half(&mut self, rule: &RateLimit, now: Instant) {
        let mut all: Vec<_> = self.keyed.drain().collect();
        all.select_nth_unstable_by(MAX_KEYS / 2, |(_, one), (_, other)| {
            one.tokens(rule, now).total_cmp(&other.tokens(rule, now))
        });
        self.keyed.extend(all.into_iter().take(MAX_KEYS / 2));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{ms, seeded};

    #[test]
    fn a_burst_passes_and_then_one_call_for_each_token_earned() {
        let (mut bucket, now) = (TokenBuckets::default(), Instant::now());
        let rule = RateLimit { per_second: 4.0, burst: 20.0, key: None };
        assert_eq!((0..30).filter(|_| bucket.take(&rule, None, now).is_ok()).count(), 20);
        assert_eq!(bucket.take(&rule, None, now), Err(ms(250)));
        assert_eq!((0..30).filter(|_| bucket.take(&rule, None, now + ms(500)).is_ok()).count(), 2);
    }

    #[test]
    fn a_crowd_of_keys_is_served_within_the_bound_and_frees_nobody() {
        let (mut buckets, now) = (TokenBuckets::default(), Instant::now());
        let rule = RateLimit { per_second: 1.0, burst: 5.0, key: None };
        assert_eq!((0..9).filter(|_| buckets.take(&rule, Some(0), now).is_ok()).count(), 5);
        for key in 1..4 * MAX_KEYS as u64 {
            assert!(buckets.take(&rule, Some(key), now).is_ok() && buckets.keyed.len() <= MAX_KEYS);
        }
        assert!(buckets.take(&rule, Some(0), now).is_err());
        assert!(buckets.take(&rule, None, now).is_ok());
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn no_stretch_of_time_admits_more_than_the_burst_and_the_rate(
            gaps in prop::collection::vec(prop_oneof![9 => 0..30u64, 1 => 0..5000u64], 1..150),
            per_second in 1..50u32,
            burst in 1..20u32,
        ) {
            let rule = RateLimit { per_second: per_second.into(), burst: burst.into(), key: None };
            let (mut bucket, mut now, mut admitted) = (TokenBuckets::default(), Instant::now(), vec![]);
            for gap in gaps {
                now += ms(gap);
                admitted.extend(bucket.take(&rule, None, now).map(|()| now));
                for (count, since) in admitted.iter().rev().enumerate() {
                    let allowed = rule.burst + (now - *since).as_secs_f64() * rule.per_second;
                    prop_assert!((count + 1) as f64 <= allowed + 1e-6);
                }
            }
        }
    }
}
