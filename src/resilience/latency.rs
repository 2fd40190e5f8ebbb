//! How long a service, or one of its operations, usually takes.

use std::time::{Duration, Instant};

/// "Far longer than usual" is this many times the mean.
const FAR: f64 = 4.0;
/// And this many times the slowest of the recent calls.
const BEYOND_PEAK: f64 = 1.5;
/// The mean is over about this many calls.
const MEAN_CALLS: u8 = 16;
/// What is left of the peak after each call.
const PEAK_KEPT: f64 = 127.0 / 128.0;
/// How much the baseline may rise in a second.
const BASELINE_DRIFT: f64 = 0.03;
/// With fewer calls than this, nothing is usual yet.
const LEAST_CALLS: u8 = 3;

/// It is over the successful calls to all instances. Latencies are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct LatencyStats {
    /// Up to [`MEAN_CALLS`].
    calls: u8,
    mean: f64,
    peak: f64,
    baseline: f64,
    recorded: Option<Instant>,
}

impl LatencyStats {
    pub fn record(&mut self, latency: Duration, now: Instant) {
        let latency = latency.as_secs_f64();
        self.calls = MEAN_CALLS.min(self.calls + 1);
        self.mean += (latency - self.mean) / f64::from(self.calls);
        self.peak = latency.max(self.peak * PEAK_KEPT);
        self.baseline = match self.recorded.replace(now) {
            Some(before) if self.calls > LEAST_CALLS && self.baseline < self.mean => {
                let seconds = now.saturating_duration_since(before).as_secs_f64();
                self.mean.min(self.baseline * (1.0 + seconds * BASELINE_DRIFT))
            }
            _ => self.mean,
        };
    }

    /// Zero until a call has succeeded.
    pub fn mean(&self) -> f64 {
        self.mean
    }

    /// The mean from before any recent rise: it falls with the mean, and climbs only slowly.
    pub fn baseline(&self) -> f64 {
        self.baseline
    }

    pub fn is_known(&self) -> bool {
        self.calls >= LEAST_CALLS
    }

    pub fn is_quick(&self, limit: Duration) -> bool {
        self.is_known() && self.mean < limit.as_secs_f64()
    }

    /// When a call is late: after `least`, and far later than usual.
    pub fn late_after(&self, least: Duration) -> Duration {
        least.max(Duration::from_secs_f64(self.mean * FAR))
    }

    /// The same, and also later than any of the recent calls came back.
    pub fn unheard_of_after(&self, least: Duration) -> Duration {
        self.late_after(least).max(Duration::from_secs_f64(self.peak * BEYOND_PEAK))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::ms;

    fn record(stats: &mut LatencyStats, now: &mut Instant, calls: u32, millis: u64) {
        for _ in 0..calls {
            *now += ms(10);
            stats.record(ms(millis), *now);
        }
    }

    #[test]
    fn a_slow_success_is_remembered_long_after_the_mean_has_forgotten_it() {
        let (mut stats, mut now) = (LatencyStats::default(), Instant::now());
        record(&mut stats, &mut now, 1, 2000);
        record(&mut stats, &mut now, 40, 5);
        assert_eq!(stats.late_after(ms(1000)), ms(1000));
        assert!(stats.unheard_of_after(ms(1000)) > ms(2000));
        record(&mut stats, &mut now, 120, 5);
        assert_eq!(stats.unheard_of_after(ms(1000)), ms(1000));
    }

    #[test]
    fn the_baseline_outlasts_a_short_rise_and_follows_a_lasting_one() {
        let (mut stats, mut now) = (LatencyStats::default(), Instant::now());
        record(&mut stats, &mut now, 50, 20);
        record(&mut stats, &mut now, 200, 200);
        assert!(stats.baseline() < 0.022 && stats.mean() > 0.199);
        record(&mut stats, &mut now, 10_000, 200);
        assert!(stats.baseline() > 0.199);
    }
}
