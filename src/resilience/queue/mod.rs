//! The calls that wait for an app which takes only so many at once.
//!
//! They go in order, and none is refused, until a backlog shows that the app cannot catch up. Then
//! the newest goes first, since its caller is still there, and those that have waited are shed.

mod backlog;
#[cfg(test)]
mod tests;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use self::backlog::Backlog;

const MAX_WAITING: usize = 1024;
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// Shedding ends after a span of this length in which no more calls were shed than found a free place.
const SPAN: Duration = Duration::from_secs(1);
/// The overload must then be proven again, or callers that return after each refusal would keep it up.
const LONGEST_SHEDDING: Duration = Duration::from_secs(30);

/// To drop a `T` is to refuse its call.
pub struct Queue<T> {
    limit: u32,
    active: u32,
    /// In the order of their numbers.
    waiting: VecDeque<Waiter<T>>,
    next_number: u64,
    backlog: Backlog,
    shedding: Option<Shedding>,
}

struct Waiter<T> {
    number: u64,
    since: Instant,
    call: T,
}

struct Shedding {
    began: Instant,
    longest_wait: Duration,
    last_shed: Instant,
    span_began: Instant,
    /// In this span, the calls that were shed less those that found a free place.
    excess: i64,
}

#[derive(Debug, PartialEq)]
pub enum Entry {
    Admitted,
    /// Under this number.
    Queued(u64),
    Refused,
}

impl<T> Queue<T> {
    pub fn new(limit: u32, now: Instant) -> Self {
        let (waiting, backlog) = (VecDeque::new(), Backlog::new(now));
        Self { limit, active: 0, waiting, next_number: 0, backlog, shedding: None }
    }

    pub fn enter(&mut self, call: T, now: Instant) -> Entry {
        if self.active < self.limit {
            (self.active, self.backlog) = (self.active + 1, Backlog::new(now));
            self.shedding.iter_mut().for_each(|shedding| shedding.excess -= 1);
            return Entry::Admitted;
        }
        self.backlog.note_arrival();
        self.advance(now);
        if self.waiting.len() >= MAX_WAITING {
            if self.shedding.is_none() {
                return Entry::Refused;
            }
            self.waiting.pop_front();
        }
        self.next_number += 1;
        self.waiting.push_back(Waiter { number: self.next_number, since: now, call });
        Entry::Queued(self.next_number)
    }

    /// Takes out a call whose caller has left, if it still waits.
    pub fn leave(&mut self, number: u64) {
        if let Ok(position) = self.waiting.binary_search_by_key(&number, |waiter| waiter.number) {
            self.waiting.remove(position);
            self.backlog.note_leaver();
        }
    }

    /// Ends a call at the app, and returns the one that takes its place.
    pub fn finish(&mut self, has_caller_left: bool, now: Instant) -> Option<T> {
        self.backlog.note_end(has_caller_left);
        self.advance(now);
        let next = match self.shedding {
            Some(_) => self.waiting.pop_back(),
            None => self.waiting.pop_front(),
        };
        self.active -= u32::from(next.is_none());
        Some(next?.call)
    }

    /// Refuses the calls that have waited too long.
    pub fn advance(&mut self, now: Instant) {
        let waited = |waiter: &Waiter<T>| now.saturating_duration_since(waiter.since);
        if self.shedding.take_if(|shedding| shedding.is_over(now)).is_some() {
            self.backlog = Backlog::new(now);
        }
        let oldest = self.waiting.front().map(waited).unwrap_or_default();
        if self.shedding.is_none()
            && let Some(longest_wait) = self.backlog.judge(oldest, now)
        {
            self.shedding = Some(Shedding {
                began: now,
                longest_wait,
                last_shed: now,
                span_began: now,
                excess: 0,
            });
        }
        let longest = self.shedding.as_ref().map_or(LONGEST_WAIT, |shedding| shedding.longest_wait);
        while self.waiting.pop_front_if(|waiter| waited(waiter) >= longest).is_some() {
            if let Some(shedding) = &mut self.shedding {
                (shedding.excess, shedding.last_shed) = (shedding.excess + 1, now);
            }
        }
    }
}

impl Shedding {
    fn is_over(&mut self, now: Instant) -> bool {
        let span = SPAN.max(self.longest_wait * 4);
        if now >= self.last_shed + span {
            return true;
        } else if now < self.span_began + span {
            return false;
        }
        self.span_began = now;
        std::mem::take(&mut self.excess) <= 0 || now >= self.began + LONGEST_SHEDDING
    }
}
