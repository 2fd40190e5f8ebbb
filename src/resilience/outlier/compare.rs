//! Comparing instances' success rates and latencies, like with like.

use super::reason::Reason;
use crate::rules::Outlier;

/// A latency outlier must also be this much slower, in seconds: 5 ms against 1 ms harms nobody.
const LEAST_LATENCY_GAP: f64 = 0.05;
/// A gap in failures must be this many standard deviations, or luck could have made it.
const BEYOND_LUCK: f64 = 4.0;

/// An instance's attempts since instances were last compared. Latencies are in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    successes: u32,
    failures: u32,
    /// What the same operations would come to on the average instance.
    expected_failures: f64,
    variance: f64,
    latency: f64,
    usual_latency: f64,
    slower_than_usual: u32,
}

impl Tally {
    /// `failure_rate` is that of the attempt's operation.
    pub fn count(&mut self, failed: bool, failure_rate: f64) {
        let count = if failed { &mut self.failures } else { &mut self.successes };
        *count = count.saturating_add(1);
        self.expected_failures += failure_rate;
        self.variance += failure_rate * (1.0 - failure_rate);
    }

    /// For a success. `usual` is the latency of its operation.
    pub fn time(&mut self, latency: f64, usual: f64) {
        self.latency += latency;
        self.usual_latency += usual;
        self.slower_than_usual = self.slower_than_usual.saturating_add((latency > usual).into());
    }

    fn calls(&self) -> f64 {
        f64::from(self.successes) + f64::from(self.failures)
    }

    fn mean_latency(&self) -> f64 {
        self.latency / f64::from(self.successes)
    }
}

/// The positions of the instances that do far worse than the median of the others, worst first.
pub fn compare(rule: &Outlier, tallies: &[Tally]) -> Vec<(usize, Reason)> {
    let failing = failing(rule, tallies).into_iter().map(|at| (at, Reason::SuccessRate));
    failing.chain(slow(rule, tallies).into_iter().map(|at| (at, Reason::Latency))).collect()
}

fn failing(rule: &Outlier, tallies: &[Tally]) -> Vec<usize> {
    let (gap, is_literal) = (f64::from(rule.success_rate_gap) / 100.0, rule.literal.success_rate);
    let failure_rate = |tally: &Tally| {
        let expected = if is_literal { 0.0 } else { tally.expected_failures };
        (f64::from(tally.failures) - expected) / tally.calls()
    };
    let has_calls = |tally: &Tally| tally.calls() >= f64::from(rule.minimum_calls);
    worst(tallies, has_calls, failure_rate, |own, median| {
        let variance: f64 =
            [own, median].map(|tally| tally.variance / tally.calls().powi(2)).iter().sum();
        let luck = if is_literal { 0.0 } else { BEYOND_LUCK * variance.sqrt() };
        gap > 0.0
            && f64::from(own.failures) >= own.calls() * gap
            && failure_rate(own) >= failure_rate(median) + gap.max(luck)
    })
}

fn slow(rule: &Outlier, tallies: &[Tally]) -> Vec<usize> {
    let is_literal = rule.literal.latency;
    let slowness = |tally: &Tally| match is_literal {
        true => tally.mean_latency(),
        false => tally.latency / tally.usual_latency.max(f64::MIN_POSITIVE),
    };
    worst(
        tallies,
        |tally| tally.successes >= rule.minimum_calls,
        slowness,
        |own, median| {
            rule.latency_factor > 0.0
            && slowness(own) >= slowness(median) * rule.latency_factor
            && own.mean_latency() >= median.mean_latency() + LEAST_LATENCY_GAP
            // A few long calls make a high mean, but no slow instance.
            && (is_literal || own.slower_than_usual >= own.successes / 2)
        },
    )
}

fn worst(
    tallies: &[Tally],
    has_calls: impl Fn(&Tally) -> bool,
    measure: impl Fn(&Tally) -> f64,
    stands_out: impl Fn(&Tally, &Tally) -> bool,
) -> Vec<usize> {
    let mut ranked: Vec<_> = tallies.iter().enumerate().filter(|(_, own)| has_calls(own)).collect();
    ranked.sort_by(|a, b| measure(a.1).total_cmp(&measure(b.1)));
    // For any instance above it, this is the lower median of the others.
    let middle = ranked.len().saturating_sub(2) / 2;
    let above = ranked.iter().skip(middle + 1).rev();
    above.filter(|(_, own)| stands_out(own, ranked[middle].1)).map(|(at, _)| *at).collect()
}
