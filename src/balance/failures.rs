//! What an instance has lately failed. It is avoided for those operations only.

use std::time::{Duration, Instant};

/// How long failures in a row mark an instance as failing.
const FAILING_FOR: Duration = Duration::from_secs(5);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60);
/// Successes of calls from before a failure clear it only if there are this many.
const LATE_SUCCESSES: u32 = 8;
const MAX_MARKS: usize = 16;

/// Digests of a call's operation, and of its path and query.
#[derive(Clone, Copy, Debug)]
pub struct Callee {
    pub operation: u64,
    pub url: u64,
}

/// The one that failed longest ago first.
#[derive(Debug, Default)]
pub struct Failures(Vec<Mark>);

#[derive(Debug)]
pub struct Mark {
    /// `None` is every operation, for an instance that cannot be reached.
    operation: Option<u64>,
    /// Set while the failures are all of one URL, which may fail everywhere.
    only_url: Option<u64>,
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

    /// One broken id must not crowd the others onto the instances that it has not yet been to.
    fn warns(&self, callee: Callee) -> bool {
        self.covers(callee.operation) && self.only_url.is_none_or(|url| url == callee.url)
    }
}

impl Failures {
    /// `callee` is `None` if the instance could not be reached.
    pub fn fail(&mut self, callee: Option<Callee>, now: Instant) {
        let (operation, url) = callee.map(|callee| (callee.operation, callee.url)).unzip();
        let known = self.0.iter().position(|mark| mark.operation == operation);
        let before = known.map(|position| self.0.remove(position));
        let only_url =
            before.as_ref().map_or(url, |mark| mark.only_url.filter(|own| Some(*own) == url));
        let (before, is_suspect) =
            before.map_or((0, false), |mark| (mark.in_a_row, mark.is_suspect));
        if self.0.len() == MAX_MARKS {
            self.0.remove(0);
        }
        let in_a_row = before.saturating_add(1);
        self.0.push(Mark {
            operation,
            only_url,
            in_a_row,
            last: now,
            late_successes: 0,
            is_suspect,
            missed_turns: 0,
            last_turn: now,
        });
    }

    /// Takes a call that began at `started`. Returns whether that ends a run of failures.
    pub fn succeed(&mut self, callee: Callee, started: Instant, now: Instant) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let (was_failing, operation) = (self.repeated(callee).is_some(), callee.operation);
        self.0.retain_mut(|mark| {
            mark.late_successes += u32::from(mark.covers(operation));
            let is_cleared = mark.covers(operation)
                && (started >= mark.last
                    || (mark.late_successes >= LATE_SUCCESSES && !mark.is_suspect));
            !is_cleared && now < mark.last + FORGOTTEN_AFTER
        });
        was_failing && self.repeated(callee).is_none()
    }

    pub fn suspect(&mut self, callee: Callee) {
        self.repeated(callee).into_iter().for_each(|mark| mark.is_suspect = true);
    }

    pub fn is_suspect(&self, callee: Callee, now: Instant) -> bool {
        self.fresh(callee, now).any(|mark| mark.is_suspect)
    }

    /// Lets it have the operation's calls again, until it fails one more.
    pub fn give_another_chance(&mut self, operation: u64) {
        self.0
            .iter_mut()
            .filter(|mark| mark.covers(operation))
            .for_each(|mark| (mark.in_a_row, mark.is_suspect) = (1, false));
    }

    /// How many such calls it has just failed in a row.
    pub fn recent(&self, callee: Callee, now: Instant) -> u32 {
        self.fresh(callee, now).map(|mark| mark.in_a_row).max().unwrap_or(0)
    }

    fn fresh(&self, callee: Callee, now: Instant) -> impl Iterator<Item = &Mark> {
        self.0.iter().filter(move |mark| mark.warns(callee) && now < mark.last + FAILING_FOR)
    }

    /// Whether it has just failed such calls twice or more.
    pub fn is_failing(&self, callee: Callee, now: Instant) -> bool {
        self.recent(callee, now) > 1
    }

    /// The same however long ago, since a quiet service's calls are far apart.
    pub fn repeated(&mut self, callee: Callee) -> Option<&mut Mark> {
        self.0.iter_mut().rfind(|mark| mark.warns(callee) && mark.in_a_row > 1)
    }
}
