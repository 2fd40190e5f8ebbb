//! Counts over the recent past.

use std::time::{Duration, Instant};

const SLOTS: usize = 10;

/// `N` counters that forget, a tenth at a time, what is older than their span.
#[derive(Clone, Debug)]
pub struct Window<const N: usize> {
    slots: [[u32; N]; SLOTS],
    totals: [u32; N],
    current: usize,
    current_ends: Option<Instant>,
}

impl<const N: usize> Default for Window<N> {
    fn default() -> Self {
        Self { slots: [[0; N]; SLOTS], totals: [0; N], current: 0, current_ends: None }
    }
}

impl<const N: usize> Window<N> {
    /// Counts one for each flag that is set, and returns the totals.
    pub fn add(&mut self, flags: [bool; N], span: Duration, now: Instant) -> [u32; N] {
        if self.current_ends.is_none_or(|ends| now >= ends) {
            self.advance(span, now);
        }
        // A span of days could overflow; it then stops counting until old slots leave.
        if self.totals.iter().all(|total| *total < u32::MAX) {
            for (counter, flag) in flags.into_iter().enumerate() {
                self.slots[self.current][counter] += u32::from(flag);
                self.totals[counter] += u32::from(flag);
            }
        }
        self.totals
    }

    fn advance(&mut self, span: Duration, now: Instant) {
        let step = span / SLOTS as u32;
        let mut ends = self.current_ends.unwrap_or(now);
        for _ in 0..SLOTS {
            self.current = (self.current + 1) % SLOTS;
            let expired = std::mem::replace(&mut self.slots[self.current], [0; N]);
            self.totals.iter_mut().zip(expired).for_each(|(total, count)| *total -= count);
            ends += step;
            if now < ends {
                self.current_ends = Some(ends);
                return;
            }
        }
        self.current_ends = Some(now + step);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{ms, seeded};

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn a_window_holds_its_last_nine_tenths_and_nothing_older_than_its_span(
            gaps in prop::collection::vec(prop_oneof![9 => 0..150u64, 1 => 0..3000u64], 1..200),
        ) {
            let (mut window, mut now, mut times) = (Window::default(), Instant::now(), Vec::new());
            for gap in gaps {
                now += ms(gap);
                times.push(now);
                let [total] = window.add([true], ms(1000), now);
                let within = |span| times.iter().filter(|at| now - **at < ms(span)).count();
                prop_assert!((within(900)..=within(1000)).contains(&(total as usize)));
            }
        }
    }
}
