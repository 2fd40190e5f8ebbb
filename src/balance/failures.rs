//! What an instance has lately failed. It is avoided for those operations only.

use std::time::{Duration, Instant};

/// How long failures in a row mark an instance as failing.
const FAILING_FOR: Duration = Duration::from_secs(5);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60);
/// Successes of calls from before a failure clear it only if there are this many.
const LATE_SUCCESSES: u32 = 8;
const MAX_MARKS: usize = 16;

/// The one that failed longest ago first.
#[derive(Debug, Default)]
pub struct Failures(Vec<Mark>);

#[derive(Debug)]
pub struct Mark {
    /// `None` is every operation, for an instance that cannot be reached.
    operation: Option<u64>,
    in_a_row: u32,
    last: Instant,
    late_successes: u32,
    /// Whether even the calls that a key leads to the instance should avoid it.
    is_suspect: bool,
    /// The turns that the instance has lost for it, and when it last had one.
    pub missed_turns: u32,
    pub last_turn: Instant,
}

impl Mark {
    fn covers(&self, operation: u64) -> bool {
        self.operation.is_none_or(|own| own == operation)
    }
}

impl Failures {
    pub fn fail(&mut self, operation: Option<u64>, now: Instant) {
        let known = self.0.iter().position(|mark| mark.operation == operation);
        let before = known.map(|position| self.0.remove(position));
        let (before, is_suspect) =
            before.map_or((0, false), |mark| (mark.in_a_row, mark.is_suspect));
        if self.0.len() == MAX_MARKS {
            self.0.remove(0);
        }
        let in_a_row = before.saturating_add(1);
        self.0.push(Mark {
            operation,
            in_a_row,
            last: now,
            late_successes: 0,
            is_suspect,
            missed_turns: 0,
            last_turn: now,
        });
    }

    /// Takes a call that began at `started`. Returns whether that ends a run of failures.
    pub fn succeed(&mut self, operation: u64, started: Instant, now: Instant) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let was_failing = self.repeated(operation).is_some();
        self.0.retain_mut(|mark| {
            mark.late_successes += u32::from(mark.covers(operation));
            let is_cleared = mark.covers(operation)
                && (started >= mark.last
                    || (mark.late_successes >= LATE_SUCCESSES && !mark.is_suspect));
            !is_cleared && now < mark.last + FORGOTTEN_AFTER
        });
        was_failing && self.repeated(operation).is_none()
    }

    pub fn suspect(&mut self, operation: u64) {
        self.repeated(operation).into_iter().for_each(|mark| mark.is_suspect = true);
    }

    pub fn is_suspect(&self, operation: u64, now: Instant) -> bool {
        self.fresh(operation, now).any(|mark| mark.is_suspect)
    }

    /// Lets it have the operation's calls again, until it fails one more.
    pub fn give_another_chance(&mut self, operation: u64) {
        self.0
            .iter_mut()
            .filter(|mark| mark.covers(operation))
            .for_each(|mark| (mark.in_a_row, mark.is_suspect) = (1, false));
    }

    /// How many calls of the operation it has just failed in a row.
    pub fn recent(&self, operation: u64, now: Instant) -> u32 {
        self.fresh(operation, now).map(|mark| mark.in_a_row).max().unwrap_or(0)
    }

    fn fresh(&self, operation: u64, now: Instant) -> impl Iterator<Item = &Mark> {
        self.0.iter().filter(move |mark| mark.covers(operation) && now < mark.last + FAILING_FOR)
    }

    /// Whether it has just failed the operation twice or more.
    pub fn is_failing(&self, operation: u64, now: Instant) -> bool {
        self.recent(operation, now) > 1
    }

    /// The same however long ago, since a quiet service's calls are far apart.
    pub fn repeated(&mut self, operation: u64) -> Option<&mut Mark> {
        self.0.iter_mut().rfind(|mark| mark.covers(operation) && mark.in_a_row > 1)
    }
}
