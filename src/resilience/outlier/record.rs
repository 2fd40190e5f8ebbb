//! One instance's conduct, and its ejections.

use std::time::{Duration, Instant};

use super::{compare::Tally, reason::Reason, streak::Streak};
use crate::{
    resilience::operation::{Attempts, OperationCall},
    rules::Outlier,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ejection {
    pub reason: Reason,
    pub until: Instant,
}

/// How an attempt went, beside what is known of its operation.
#[derive(Clone, Copy)]
pub struct Verdict<'a> {
    pub failed: bool,
    pub latency: Duration,
    pub call: &'a OperationCall,
    /// The operation's, with this one.
    pub attempts: Attempts,
    /// The operation's, in seconds.
    pub usual_latency: f64,
    /// Whether it is a failure of a call that was known to fail everywhere.
    pub was_doomed: bool,
    /// Whether it is only taken for a failure, since the instance was silent when its caller left.
    pub is_presumed: bool,
}

#[derive(Debug, Default)]
pub struct Record {
    failures_in_a_row: u32,
    streak: Streak,
    tally: Tally,
    /// The latest, which may be over.
    ejection: Option<Ejection>,
    /// Ejections that have not been lived down.
    strikes: u32,
}

impl Record {
    /// Notes an attempt, and returns whether the instance has now failed too often in a row.
    pub fn note(&mut self, rule: &Outlier, verdict: Verdict<'_>, now: Instant) -> bool {
        let Verdict { failed, call, attempts, was_doomed, is_presumed, .. } = verdict;
        // The calls that were under way when it was ejected must not count against its return.
        if self.ejection(now).is_some() {
            return false;
        }
        // A silent instance gets no new calls, and so no chance to improve its success rate.
        if !(was_doomed || is_presumed) || rule.literal.success_rate {
            self.tally.count(failed, attempts.failure_rate);
        }
        if !failed {
            self.failures_in_a_row = 0;
            self.streak.clear();
            self.tally.time(verdict.latency.as_secs_f64(), verdict.usual_latency);
            return false;
        }
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        match was_doomed {
            true => self.streak.excuse(&call.operation),
            false => self.streak.extend(call, attempts),
        }
        self.has_long_streak(rule)
            && (rule.literal.consecutive_failures
                || self.streak.weight() >= f64::from(rule.consecutive_failures))
    }

    /// Whether it has failed `consecutive_failures` attempts in a row, whoever is to blame.
    pub fn has_long_streak(&self, rule: &Outlier) -> bool {
        rule.consecutive_failures > 0 && self.failures_in_a_row >= rule.consecutive_failures
    }

    /// Ejects it for `base_ejection` times its strikes. Each `base_ejection` that it has spent in
    /// service since the last time takes one strike away.
    pub fn eject(&mut self, rule: &Outlier, reason: Reason, now: Instant) -> Duration {
        let in_service = self.ejection.map(|last| now.saturating_duration_since(last.until));
        let forgiven = in_service.unwrap_or_default().div_duration_f64(rule.base_ejection) as u32;
        let strikes = self.strikes.saturating_sub(forgiven) + 1;
        let length = rule.base_ejection.saturating_mul(strikes).min(rule.max_ejection);
        let ejection = Some(Ejection { reason, until: now + length });
        // Strikes stop growing with the length, so that they can be lived down.
        let strikes = length.div_duration_f64(rule.base_ejection).ceil() as u32;
        *self = Self { ejection, strikes, ..Self::default() };
        length
    }

    pub fn ejection(&self, now: Instant) -> Option<Ejection> {
        self.ejection.filter(|ejection| now < ejection.until)
    }

    pub fn take_tally(&mut self) -> Tally {
        std::mem::take(&mut self.tally)
    }
}

/// How many of `instances` may be out at once: at least one unless the cap is 0, and never all.
pub fn cap(rule: &Outlier, instances: usize) -> usize {
    let percent = rule.max_ejected_percent as usize;
    (instances * percent / 100).max(percent.min(1)).min(instances.saturating_sub(1))
}
