//! The calls that are with the service, oldest first.

use std::{collections::BTreeMap, time::Instant};

use super::time::seconds;

#[derive(Clone, Debug, Default)]
pub struct Slots {
    /// By their numbers, which rise with time.
    calls: BTreeMap<u64, Call>,
    outsiders: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub sent: Instant,
    pub cohort: Option<u64>,
    /// Whether it went past a limit that is for other operations.
    pub is_outsider: bool,
}

impl Slots {
    pub fn insert(&mut self, number: u64, call: Call) {
        self.outsiders += usize::from(call.is_outsider);
        self.calls.insert(number, call);
    }

    pub fn remove(&mut self, number: u64) -> Option<Call> {
        self.calls.remove(&number).inspect(|call| self.outsiders -= usize::from(call.is_outsider))
    }

    /// Removes the oldest call, if it was sent more than `age` seconds ago.
    pub fn remove_older(&mut self, age: f64, now: Instant) -> Option<Call> {
        let (number, _) =
            self.calls.first_key_value().filter(|(_, call)| seconds(call.sent, now) > age)?;
        self.remove(*number)
    }

    pub fn count(&self) -> usize {
        self.calls.len()
    }

    pub fn count_older(&self, age: f64, now: Instant) -> usize {
        self.calls.values().take_while(|call| seconds(call.sent, now) > age).count()
    }

    /// How many more calls `limit` allows. Nothing holds outsiders back, so they take at most half
    /// of it, or they could starve the calls that are held.
    pub fn free(&self, limit: usize) -> usize {
        limit.saturating_sub(self.calls.len() - self.outsiders + self.outsiders.min(limit / 2))
    }
}
