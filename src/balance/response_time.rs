//! `response_time`: Ribbon's weighted rule. A member's chance is the sum of all the members' mean
//! latencies less its own, times its weight.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::{Choose, Field, weights::Weights};

const REWEIGH: Duration = Duration::from_millis(100);
/// The part of the sum that even the slowest member keeps, so that its recovery is noticed.
const FLOOR: f64 = 0.01;

#[derive(Default)]
pub struct ResponseTime {
    chances: Weights,
    valid_until: Option<Instant>,
}

impl Choose for ResponseTime {
    fn choose(&mut self, field: &Field<'_>, rng: &mut Rng) -> Option<usize> {
        if self.valid_until.is_none_or(|until| field.ask.now >= until) {
            self.chances = weigh(field);
            self.valid_until = Some(field.ask.now + REWEIGH);
        }
        self.chances.choose(field, rng)
    }
}

fn weigh(field: &Field<'_>) -> Weights {
    let means: Vec<_> = field.members.iter().map(|m| m.load.lock().mean_latency()).collect();
    let measured = || means.iter().flatten();
    let average = measured().sum::<f64>() / measured().count() as f64;
    if average.is_nan() || average == 0.0 {
        return Weights::of(field.members);
    }
    let sum = average * means.len() as f64;
    Weights::new(
        field
            .members
            .iter()
            .zip(&means)
            .map(|(member, mean)| (sum - mean.unwrap_or(average)).max(sum * FLOOR) * member.weight),
    )
}
