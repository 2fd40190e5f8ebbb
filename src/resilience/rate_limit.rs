//! A token bucket.

use std::time::{Duration, Instant};

use crate::rules::RateLimit;

/// It starts full.
#[derive(Clone, Debug, Default)]
pub struct TokenBucket {
    /// The tokens that were left, and when.
    level: Option<(f64, Instant)>,
}

impl TokenBucket {
    /// Takes a token, or says how long it is until the next.
    pub fn take(&mut self, rule: &RateLimit, now: Instant) -> Result<(), Duration> {
        let (left, at) = self.level.unwrap_or((rule.burst, now));
        let earned = now.saturating_duration_since(at).as_secs_f64() * rule.per_second;
        let tokens = (left + earned).min(rule.burst);
        if tokens < 1.0 {
            return Err(Duration::from_secs_f64((1.0 - tokens) / rule.per_second));
        }
        self.level = Some((tokens - 1.0, now.max(at)));
        Ok(())
    }

    pub fn give_back(&mut self) {
        self.level.iter_mut().for_each(|(left, _)| *left += 1.0);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{ms, seeded};

    #[test]
    fn a_burst_passes_and_then_one_call_for_each_token_earned() {
        let (mut bucket, now) = (TokenBucket::default(), Instant::now());
        let rule = RateLimit { per_second: 4.0, burst: 20.0 };
        assert_eq!((0..30).filter(|_| bucket.take(&rule, now).is_ok()).count(), 20);
        assert_eq!(bucket.take(&rule, now), Err(ms(250)));
        assert_eq!((0..30).filter(|_| bucket.take(&rule, now + ms(500)).is_ok()).count(), 2);
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn no_stretch_of_time_admits_more_than_the_burst_and_the_rate(
            gaps in prop::collection::vec(prop_oneof![9 => 0..30u64, 1 => 0..5000u64], 1..150),
            per_second in 1..50u32,
            burst in 1..20u32,
        ) {
            let rule = RateLimit { per_second: per_second.into(), burst: burst.into() };
            let (mut bucket, mut now, mut admitted) = (TokenBucket::default(), Instant::now(), vec![]);
            for gap in gaps {
                now += ms(gap);
                admitted.extend(bucket.take(&rule, now).map(|()| now));
                for (count, since) in admitted.iter().rev().enumerate() {
                    let allowed = rule.burst + (now - *since).as_secs_f64() * rule.per_second;
                    prop_assert!((count + 1) as f64 <= allowed + 1e-6);
                }
            }
        }
    }
}
