//! Finding the number of calls at once that keeps a service busy, and its queue short.
//!
//! It begins with a trial: fewer calls at once, which shortens a queue and does
//! nothing for a service that is merely slow. After that the limit follows a goal for latency, for
//! as long as cutting it helps.

use std::time::Instant;

use super::{cohort::Cohort, ramp::Backlog, time::seconds};

/// Before callers give up, and after. By then the instances have much wasted work to get through.
const TRIAL_CUTS: (f64, f64) = (0.6, 0.3);
/// In the trial, a call that takes less than this share of the longest lag speaks for a queue.
const QUICKER: f64 = 0.8;
/// A trial lasts at most this many lags.
const LONGEST_TRIAL: f64 = 12.0;
const LEAST_LIMIT: f64 = 2.0;
const DEEPEST_CUT: f64 = 0.6;
const RAISES: (f64, f64) = (1.1, 2.0);
/// Cuts are futile once they have left this share of the limit, and [`QUICKER`] of the latency.
const FUTILE: f64 = 0.4;
/// The goal is this share of the time that callers wait, but no more than this many seconds unless
/// the backlog's lag was.
const GOAL: (f64, f64) = (0.25, 0.5);
/// It is at least this many times what calls take without a queue, up to that share of the wait.
const OVER_BASELINE: f64 = 1.5;
const GREATEST_SHARE: f64 = 0.7;
const LEAST_GOAL_SHARE: f64 = 0.5;

/// Times are in seconds.
#[derive(Clone, Debug)]
pub struct Search {
    backlog: Backlog,
    /// The calls from before the trial go on to show more of it.
    longest_lag: f64,
    began: Instant,
    phase: Phase,
    limit: f64,
    cohort: Cohort,
    /// Running means over the latest calls.
    latency: f64,
    baseline: f64,
    /// How long callers wait, once they have been seen to give up.
    pub patience: Option<f64>,
    /// Whether callers give up even on calls that were not held.
    is_collapsing: bool,
    /// What is left of the goal. It shrinks while instances let calls run out of time in spite of it.
    goal_share: f64,
    has_lost_call: bool,
    /// The answers since then.
    counted: (u32, Instant),
    throughput: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Trial {
        has_doubt: bool,
    },
    /// With the limit and the latency from before the latest cuts in a row.
    Proven {
        before_cuts: Option<(f64, f64)>,
    },
    Disproven,
}

impl Search {
    /// Its cohorts are numbered from `number`.
    pub fn new(backlog: Backlog, is_collapsing: bool, number: u64, now: Instant) -> Self {
        let cut = if is_collapsing { TRIAL_CUTS.1 } else { TRIAL_CUTS.0 };
        Self {
            backlog,
            longest_lag: backlog.lag,
            began: now,
            phase: Phase::Trial { has_doubt: false },
            // By Little's law, throughput times lag is the number of calls that make that lag.
            limit: (backlog.throughput * backlog.lag * cut).max(LEAST_LIMIT),
            cohort: Cohort::new(number),
            latency: backlog.lag,
            baseline: 0.0,
            patience: None,
            is_collapsing,
            goal_share: 1.0,
            has_lost_call: false,
            counted: (0, now),
            throughput: backlog.throughput,
        }
    }

    pub fn limit(&self) -> usize {
        self.limit.round() as usize
    }

    /// About what calls take now, or are meant to.
    pub fn latency(&self) -> f64 {
        self.latency.max(self.goal())
    }

    pub fn throughput(&self) -> f64 {
        self.throughput
    }

    /// Whether the service is known to be working at its capacity.
    pub fn is_proven(&self) -> bool {
        matches!(self.phase, Phase::Proven { .. })
    }

    /// Whether the limit has turned out to shorten no queue.
    pub fn is_disproven(&self, now: Instant) -> bool {
        let has_lasted = |since, lags: f64| seconds(since, now) > self.longest_lag * lags;
        match self.phase {
            // While callers still get their answers, a trial can only harm. So it ends as soon as it can.
            Phase::Trial { .. } => {
                has_lasted(self.began, LONGEST_TRIAL)
                    || self
                        .cohort
                        .completed
                        .is_some_and(|at| !self.is_collapsing && has_lasted(at, QUICKER))
            }
            phase => phase == Phase::Disproven,
        }
    }

    /// A call takes the last free slot. Returns the number of the cohort that it joins, if any.
    pub fn join(&mut self, now: Instant) -> Option<u64> {
        let open_for = if self.is_proven() { self.latency } else { self.backlog.lag / 4.0 };
        self.cohort.join(open_for, now).then_some(self.cohort.number)
    }

    pub fn note_backlog(&mut self, backlog: Backlog) {
        if self.cohort.completed.is_none() {
            self.longest_lag = self.longest_lag.max(backlog.lag);
        }
    }

    /// A caller has given up on a call that was with an instance for about all that time.
    pub fn note_lost_call(&mut self) {
        self.is_collapsing |= self.patience.is_some();
        self.has_lost_call = true;
    }

    pub fn note_answer(&mut self, baseline: f64) {
        self.counted.0 = self.counted.0.saturating_add(1);
        self.baseline += (baseline - self.baseline) / 8.0;
    }

    /// Takes a call that was answered or given up after `latency`.
    pub fn note(&mut self, cohort: Option<u64>, latency: f64, is_answer: bool, now: Instant) {
        self.latency += (latency.min(self.latency() * 2.0) - self.latency) / 8.0;
        if cohort != Some(self.cohort.number) {
            return;
        }
        self.cohort.note(latency, is_answer, self.longest_lag * QUICKER);
        if !self.is_proven() && self.cohort.has_many_quick() {
            self.phase = Phase::Proven { before_cuts: None };
        }
        if self.cohort.has_ended() {
            let next = Cohort::new(self.cohort.number + 1);
            let cohort = std::mem::replace(&mut self.cohort, next);
            self.limit = (self.limit * self.judge(&cohort)).max(LEAST_LIMIT);
            let (answers, since) = std::mem::replace(&mut self.counted, (0, now));
            self.throughput +=
                (f64::from(answers) / seconds(since, now).max(1e-3) - self.throughput) / 4.0;
        }
    }

    fn goal(&self) -> f64 {
        let (lag, least) = (self.backlog.lag, self.baseline * OVER_BASELINE);
        match self.patience {
            Some(patience) => (patience * GOAL.0 * self.goal_share)
                .min(GOAL.1.max(lag))
                .max(least.min(patience * GREATEST_SHARE)),
            None => lag.max(least),
        }
    }

    /// Learns from a cohort, and returns the factor for the next one's limit.
    fn judge(&mut self, cohort: &Cohort) -> f64 {
        // The instances are still working off what came before, and more calls would only be lost.
        if cohort.is_mostly_abandoned() {
            return DEEPEST_CUT;
        }
        if std::mem::take(&mut self.has_lost_call) && cohort.latency() < self.goal() / QUICKER {
            self.goal_share = (self.goal_share * QUICKER).max(LEAST_GOAL_SHARE);
        }
        // A raise goes only half of the way, since a cohort can be quick by luck.
        let (latency, goal) = (cohort.latency(), self.goal());
        match &mut self.phase {
            Phase::Proven { before_cuts } if latency <= goal => {
                *before_cuts = None;
                (goal / latency).sqrt().clamp(RAISES.0, RAISES.1)
            }
            Phase::Proven { before_cuts } => {
                let (limit_before, latency_before) =
                    *before_cuts.get_or_insert((self.limit, latency));
                if latency < latency_before * QUICKER {
                    *before_cuts = Some((self.limit, latency));
                } else if self.limit < limit_before
                    && self.limit <= (limit_before * FUTILE).max(LEAST_LIMIT)
                {
                    self.phase = Phase::Disproven;
                }
                (goal / latency).clamp(DEEPEST_CUT, QUICKER)
            }
            // The first to be answered after a collapse are as late as callers allow.
            Phase::Trial { has_doubt: has_doubt @ false } if self.is_collapsing => {
                *has_doubt = true;
                1.0
            }
            _ => {
                self.phase = Phase::Disproven;
                1.0
            }
        }
    }
}
