//! `random`: a draw in proportion to weight.

use fastrand::Rng;

use super::{Choose, Field, Member};

/// Draws that may hit a member that is not allowed, before every member is looked at.
const BLIND_DRAWS: usize = 4;

#[derive(Default)]
pub struct Weights {
    running_totals: Vec<f64>,
    all_equal: bool,
}

impl Weights {
    pub fn of(members: &[Member]) -> Self {
        Self { all_equal: all_equal(members), ..Self::new(members.iter().map(|m| m.weight)) }
    }

    pub fn new(weights: impl Iterator<Item = f64>) -> Self {
        let running_totals = weights.scan(0.0, |total, weight| {
            *total += weight;
            Some(*total)
        });
        Self { running_totals: running_totals.collect(), all_equal: false }
    }

    /// A weight as a multiple of the mean.
    pub fn relative(&self, position: usize) -> f64 {
        self.weight(position) * self.running_totals.len() as f64 / self.total()
    }

    pub fn draw(&self, allowed: impl Fn(usize) -> bool, rng: &mut Rng) -> Option<usize> {
        let last = self.running_totals.len().checked_sub(1)?;
        for _ in 0..BLIND_DRAWS {
            let position = if self.all_equal {
                rng.usize(..=last)
            } else {
                let point = rng.f64() * self.total();
                self.running_totals.partition_point(|total| *total <= point).min(last)
            };
            if allowed(position) {
                return Some(position);
            }
        }
        let (mut chosen, mut total) = (None, 0.0);
        for position in (0..=last).filter(|position| allowed(*position)) {
            total += self.weight(position);
            if rng.f64() * total <= self.weight(position) {
                chosen = Some(position);
            }
        }
        chosen
    }

    fn weight(&self, position: usize) -> f64 {
        let before = position.checked_sub(1).map_or(0.0, |before| self.running_totals[before]);
        self.running_totals[position] - before
    }

    fn total(&self) -> f64 {
        self.running_totals.last().copied().unwrap_or(0.0)
    }
}

impl Choose for Weights {
    fn choose(&mut self, field: &Field<'_>, rng: &mut Rng) -> Option<usize> {
        self.draw(|position| field.allows(position), rng)
    }
}

pub fn all_equal(members: &[Member]) -> bool {
    members.windows(2).all(|pair| pair[0].weight == pair[1].weight)
}
