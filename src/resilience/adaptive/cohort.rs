//! The calls by which one value of the limit is judged.
//!
//! They are chosen as they are sent. The first answers to come would be the quick ones.

use std::time::Instant;

use super::time::seconds;

/// It is complete with the most calls, or with the least once it has been open for long enough.
const CALLS: (u32, u32) = (6, 48);

/// Times are in seconds.
#[derive(Clone, Debug, Default)]
pub struct Cohort {
    pub number: u64,
    opened: Option<Instant>,
    /// When its last call was sent.
    pub completed: Option<Instant>,
    joined: u32,
    ended: u32,
    abandoned: u32,
    quick: u32,
    log_sum: f64,
}

impl Cohort {
    pub fn new(number: u64) -> Self {
        Self { number, ..Self::default() }
    }

    /// False if it is complete.
    pub fn join(&mut self, open_for: f64, now: Instant) -> bool {
        if self.completed.is_some() {
            return false;
        }
        self.joined += 1;
        let age = seconds(*self.opened.get_or_insert(now), now);
        let is_complete = self.joined >= CALLS.1 || (self.joined >= CALLS.0 && age >= open_for);
        self.completed = is_complete.then_some(now);
        true
    }

    /// An answer that took less than `quick` counts as quick.
    pub fn note(&mut self, latency: f64, is_answer: bool, quick: f64) {
        self.ended += 1;
        self.abandoned += u32::from(!is_answer);
        self.quick += u32::from(is_answer && latency < quick);
        self.log_sum += latency.max(1e-4).ln();
    }

    /// Its slowest tenth is not waited for.
    pub fn has_ended(&self) -> bool {
        self.completed.is_some() && self.ended * 10 >= self.joined * 9
    }

    /// The geometric mean, which one long call does not move far.
    pub fn latency(&self) -> f64 {
        (self.log_sum / f64::from(self.ended.max(1))).exp()
    }

    pub fn has_many_quick(&self) -> bool {
        self.quick >= 3 && self.quick * 3 >= self.joined
    }

    pub fn is_mostly_abandoned(&self) -> bool {
        self.abandoned * 4 > self.ended * 3
    }
}
