//! Whether work is being wasted on callers that have left, and how long they wait.

use std::time::Instant;

use super::{ramp::Backlog, time::seconds};

/// The share is over about this many calls.
const CALLS: f64 = 16.0;
/// A few impatient callers are no reason to refuse the others.
const WASTEFUL: f64 = 0.25;
const COLLAPSED: f64 = 0.85;
/// No answer for this many calls, and for half the time that callers wait, is a total collapse.
const IN_A_ROW: u32 = 20;
/// A queue that is served in order makes callers leave once it lags by this share of their patience.
const NEAR: f64 = 0.6;
/// An answer is early if it takes less than this share of the lag.
const EARLY: f64 = 0.6;
/// A queue that passes calls over has grown this many times, and given this many answers since.
const PASSING_OVER: (f64, u32) = (2.0, 16);

/// Times are in seconds.
#[derive(Clone, Debug, Default)]
pub struct Impatience {
    /// Of the latest calls, those whose callers left.
    share: f64,
    /// How long those waited.
    waited: Option<f64>,
    /// The callers that have left since the last answer, and when the first did.
    in_a_row: Option<(u32, Instant)>,
    /// The latest answers since callers began to give up, and the early ones among them.
    answers: (u32, u32),
}

impl Impatience {
    /// `lag` is that of the backlog, if there may be one.
    pub fn answered(&mut self, latency: f64, lag: Option<f64>) {
        let ((all, early), is_early) = (self.answers, lag.is_none_or(|lag| latency < lag * EARLY));
        let halved = u32::from(all >= PASSING_OVER.1 * 2);
        let counted = ((all >> halved) + 1, (early >> halved) + u32::from(is_early));
        self.answers = self.patience().map_or((0, 0), |_| counted);
        self.share -= self.share / CALLS;
        self.in_a_row = None;
    }

    pub fn left(&mut self, waited: f64, now: Instant) {
        self.share += (1.0 - self.share) / CALLS;
        self.waited = Some(self.waited.map_or(waited, |mean| mean + (waited - mean) / 4.0));
        let (callers, _) = self.in_a_row.get_or_insert((0, now));
        *callers = callers.saturating_add(1);
    }

    /// How long callers wait, while many of them give up.
    pub fn patience(&self) -> Option<f64> {
        self.waited.filter(|_| self.share >= WASTEFUL)
    }

    /// Whether the backlog would account for the callers that leave. Long polls are given up too,
    /// but many of those are answered early, as no call in a queue is.
    pub fn is_explained_by(&self, backlog: Backlog, now: Instant) -> bool {
        let (Some(patience), (all, early)) = (self.patience(), self.answers) else { return false };
        if backlog.lag < patience * NEAR {
            // A busy Node server takes new connections so slowly that calls on them are passed over.
            return backlog.growth >= PASSING_OVER.0 && all >= PASSING_OVER.1 && early <= all / 10;
        }
        let has_collapsed = backlog.has_grown && self.share >= COLLAPSED;
        early <= 3.max(all / 3) && (has_collapsed || self.has_totally_collapsed(now))
    }

    /// Whether no call gets its answer any more, so that a limit has nothing to spoil.
    pub fn has_totally_collapsed(&self, now: Instant) -> bool {
        let run = self.in_a_row.zip(self.waited);
        run.is_some_and(|((callers, since), waited)| {
            callers >= IN_A_ROW && seconds(since, now) >= waited / 2.0
        })
    }
}
