//! The retry budget, which keeps retries from multiplying an outage.

use std::time::{Duration, Instant};

use super::window::Window;
use crate::rules::Retry;

const SPAN: Duration = Duration::from_secs(10);

/// Calls and retries of the last [`SPAN`].
#[derive(Clone, Debug, Default)]
pub struct Budget(Window<2>);

impl Budget {
    pub fn note_call(&mut self, now: Instant) {
        self.0.add([true, false], SPAN, now);
    }

    /// Pays for one retry or rescue, if there is enough.
    pub fn withdraw(&mut self, rule: &Retry, now: Instant) -> bool {
        let [calls, retries] = self.0.add([false, false], SPAN, now).map(u64::from);
        let floor = u64::from(rule.budget_min_per_second) * SPAN.as_secs();
        let granted = retries < floor + calls * u64::from(rule.budget_percent) / 100;
        self.0.add([false, granted], SPAN, now);
        granted
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{
        rules::tests::policy,
        testing::{ms, seeded},
    };

    #[test]
    fn the_floor_covers_a_burst_on_a_quiet_service_and_comes_back() {
        let (mut budget, rule, now) = (Budget::default(), policy("").retry, Instant::now());
        for now in [now, now + SPAN] {
            assert_eq!((0..500).filter(|_| budget.withdraw(&rule, now)).count(), 100);
        }
    }

    proptest! {
        #![proptest_config(seeded(32))]

        #[test]
        fn in_a_total_outage_retries_add_a_fifth_over_the_floor(
            gaps in prop::collection::vec(0..20u64, 1..3000),
        ) {
            let (mut budget, rule, start) = (Budget::default(), policy("").retry, Instant::now());
            let (mut now, mut retries) = (start, 0);
            for gap in &gaps {
                now += ms(*gap);
                budget.note_call(now);
                retries += (0..2).filter(|_| budget.withdraw(&rule, now)).count();
            }
            let floors = 1 + (now - start).as_secs() as usize / 9;
            prop_assert!(retries <= gaps.len() * 22 / 100 + 100 * floors);
            prop_assert!(retries >= gaps.len() / 5);
        }
    }
}
