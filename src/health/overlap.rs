//! Waiting for the answer of an app that is busy, without being slow to notice one that fails.

use std::{pin::pin, time::Duration};

use tokio::time::{Instant, sleep, timeout};

/// How long an app may answer no check at all, before it counts as hung. Two gaps may be longer.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// The gap between overlapping checks doubles up to this.
const LONGEST_GAP: Duration = Duration::from_secs(4);

/// Runs a check, and more beside it while it has no answer.
pub struct Overlap {
    least_gap: Duration,
    /// How long the last answer took. A check that is always slow is not sent twice for that.
    last_latency: Duration,
}

impl Overlap {
    pub fn new(least_gap: Duration) -> Self {
        Self { least_gap, last_latency: Duration::ZERO }
    }

    pub fn longest_silence(&self) -> Duration {
        LONGEST_SILENCE.max(self.least_gap * 2)
    }

    /// The first result of any check; `None` after the longest silence. The oldest check is kept,
    /// since a busy app answers that one first. The newest finds an app that has changed its mind.
    pub async fn run<F: Future>(&mut self, check: impl Fn() -> F) -> Option<F::Output> {
        let (started, mut gap) = (Instant::now(), self.least_gap.max(self.last_latency * 2));
        let newest = async {
            sleep(gap).await;
            loop {
                gap = gap.max(LONGEST_GAP.min(gap * 2));
                let sent = Instant::now();
                if let Ok(result) = timeout(gap, check()).await {
                    return (result, sent);
                }
            }
        };
        let (oldest, newest) = (pin!(check()), pin!(newest));
        let first = async {
            tokio::select! {
                result = oldest => (result, started),
                answered = newest => answered,
            }
        };
        let (result, sent) = timeout(self.longest_silence(), first).await.ok()?;
        self.last_latency = sent.elapsed();
        Some(result)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::testing::ms;

    /// The time to the result, and the checks sent, when check number `n` takes `latency(n)` ms.
    async fn run(overlap: &mut Overlap, latency: fn(u32) -> u64) -> (Option<Duration>, u32) {
        let (started, sent) = (Instant::now(), Cell::new(0));
        let check = || sleep(ms(latency(sent.replace(sent.get() + 1))));
        (overlap.run(check).await.map(|()| started.elapsed()), sent.get())
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_answer_counts_and_is_then_asked_for_only_once() {
        let mut overlap = Overlap::new(ms(2000));
        assert_eq!(run(&mut overlap, |_| 2500).await, (Some(ms(2500)), 2));
        assert_eq!(run(&mut overlap, |_| 2500).await, (Some(ms(2500)), 1));
        assert_eq!(run(&mut overlap, |_| 29_000).await.0, Some(ms(29_000)));
    }

    #[tokio::test(start_paused = true)]
    async fn one_check_that_hangs_does_not_hide_the_next_ones_answer() {
        let first_hangs = |number| if number == 0 { 3_600_000 } else { 5 };
        assert_eq!(run(&mut Overlap::new(ms(2000)), first_hangs).await, (Some(ms(2005)), 2));
    }

    #[tokio::test(start_paused = true)]
    async fn silence_ends_the_wait_after_30_s_and_a_few_checks() {
        let started = Instant::now();
        assert_eq!(run(&mut Overlap::new(ms(1000)), |_| 3_600_000).await, (None, 9));
        assert_eq!(started.elapsed(), LONGEST_SILENCE);
        assert_eq!(run(&mut Overlap::new(ms(60_000)), |_| 35_000).await.0, Some(ms(35_000)));
    }
}
