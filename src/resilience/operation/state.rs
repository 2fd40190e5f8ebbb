//! What is known of one operation.

use std::{
    ops::Range,
    sync::{Arc, atomic::AtomicU32},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::failing_urls::FailingUrls;
use crate::{
    resilience::{
        adaptive::Membership,
        breaker::{Breaker, Circuit, Ticket},
        latency::LatencyStats,
    },
    rules::{self, BreakerScope},
};

/// The failure rate is over about this many attempts.
const RATE_ATTEMPTS: u64 = 32;
/// The default breaker of an operation that nobody calls any more shows as closed after this.
const SHOWN_FOR: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Operation {
    /// Unique among the operations of one table.
    pub key: u64,
    pub name: Box<str>,
    /// Its calls that have a place in the bulkhead.
    pub in_flight: AtomicU32,
    /// No other lock is taken under it.
    pub state: Mutex<State>,
}

#[derive(Clone, Debug, Default)]
pub struct State {
    pub latency: LatencyStats,
    pub attempts: Attempts,
    pub membership: Membership,
    pub failing: FailingUrls,
    breaker: Breaker,
    last_success: Option<Instant>,
    last_failure: Option<Instant>,
}

/// The attempts on all instances together.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attempts {
    pub served: u64,
    pub failed: u64,
    pub last_served_url: Option<u64>,
    /// Of the latest, from 0 to 1.
    pub failure_rate: f64,
    /// The same, without the last attempt.
    pub earlier_failure_rate: f64,
    /// The first instance to fail one since any was served, and whether another has too.
    failed_on: Option<(u64, bool)>,
}

/// How sure it is that a call's path has an id where its operation has a blank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    /// The path could be anything, so what is known of the operation says nothing about it.
    None,
    /// Enough to tell that the call is late, but not to refuse it.
    Likely,
    Sure,
}

/// The instances that a call has been to.
#[derive(Clone, Copy, Debug)]
pub enum Spread {
    OneOfSeveral,
    /// The service has no other, or the call's key leads there.
    OnlyChoice,
    Several,
}

/// One call, as one of its operation's.
#[derive(Clone, Debug)]
pub struct OperationCall {
    pub operation: Arc<Operation>,
    /// A digest of its path and query.
    pub url: u64,
    pub certainty: Certainty,
    /// Stands for the last segment of its path that was only guessed to be an id.
    pub guess: Option<u64>,
}

impl Certainty {
    /// For a path that goes on with a known name, as a scanner's random ones do not.
    pub(super) fn raised(self) -> Self {
        if self == Self::None { Self::Likely } else { Self::Sure }
    }
}

impl Attempts {
    pub fn note(&mut self, instance: u64, url: u64, failed: bool) {
        self.last_served_url = if failed { self.last_served_url } else { Some(url) };
        let (first, on_several) = self.failed_on.unwrap_or((instance, false));
        self.failed_on = failed.then_some((first, on_several || first != instance));
        *(if failed { &mut self.failed } else { &mut self.served }) += 1;
        let over = RATE_ATTEMPTS.min(self.served + self.failed) as f64;
        self.earlier_failure_rate = self.failure_rate;
        self.failure_rate += (f64::from(u8::from(failed)) - self.failure_rate) / over;
    }
}

impl OperationCall {
    /// Whether the latest calls like it failed, retries and all.
    pub fn fails_everywhere(&self) -> bool {
        self.operation.state.lock().failing.contains(self.url)
    }

    /// `None` until enough calls like it have succeeded.
    pub fn latency_stats(&self) -> Option<LatencyStats> {
        let stats = self.operation.state.lock().latency;
        (stats.is_known() && self.certainty > Certainty::None).then_some(stats)
    }
}

impl State {
    /// As [`Breaker::admit`]. A call that the open breaker is not about passes without a ticket.
    pub fn admit(
        &mut self,
        call: &OperationCall,
        rule: &rules::Breaker,
        now: Instant,
    ) -> Result<Option<Ticket>, Duration> {
        if !self.breaker.is_closed() && !self.covers(call, rule) {
            return Ok(None);
        }
        self.breaker.admit(rule, now).map(Some)
    }

    /// Notes how long a call took, and returns whether the adaptive limit should hear of it.
    pub fn note_delay(&mut self, latency: Duration) -> bool {
        self.membership.note(latency, &self.latency)
    }

    /// Takes the outcome of a call after its retries, and returns it if it speaks for the whole
    /// operation. A failure on one instance does not while no other has had any, or if another
    /// call succeeded while this one ran: an instance that dies fails many calls at once.
    pub fn note_call(
        &mut self,
        call: &OperationCall,
        failed: bool,
        spread: Spread,
        time: Range<Instant>,
    ) -> Option<bool> {
        let none_succeeded = || self.last_success.is_none_or(|at| at <= time.start);
        let is_shared = || match spread {
            Spread::OneOfSeveral => {
                self.attempts.failed_on.is_some_and(|(_, on_several)| on_several)
                    && none_succeeded()
            }
            Spread::OnlyChoice => none_succeeded(),
            Spread::Several => true,
        };
        if failed && !is_shared() {
            return None;
        }
        self.failing.note(call.url, failed);
        *(if failed { &mut self.last_failure } else { &mut self.last_success }) = Some(time.end);
        Some(failed)
    }

    /// As [`Breaker::record`]. The default breaker also closes once no URL is failing.
    pub fn record(
        &mut self,
        rule: &rules::Breaker,
        ticket: Option<Ticket>,
        failed: Option<bool>,
        latency: Duration,
        now: Instant,
    ) -> Option<Circuit> {
        if !self.breaker.is_closed()
            && rule.scope == BreakerScope::FailingUrls
            && self.failing.is_empty()
        {
            self.breaker.close();
            return Some(Circuit::Closed);
        }
        self.breaker.record(rule, ticket?, failed, latency, now)
    }

    /// The circuit as `call` would find it, or with none, as any call could.
    pub fn circuit(
        &self,
        call: Option<&OperationCall>,
        rule: &rules::Breaker,
        now: Instant,
    ) -> Circuit {
        let is_recent = || self.last_failure.is_some_and(|at| now < at + SHOWN_FOR);
        match self.breaker.circuit(rule, now) {
            _ if call.is_some_and(|call| !self.covers(call, rule)) => Circuit::Closed,
            // Its trials come too often to be told apart from the times between them.
            Circuit::HalfOpen if rule.scope == BreakerScope::FailingUrls => {
                if is_recent() {
                    Circuit::Open
                } else {
                    Circuit::Closed
                }
            }
            circuit => circuit,
        }
    }

    fn covers(&self, call: &OperationCall, rule: &rules::Breaker) -> bool {
        call.certainty == Certainty::Sure
            && (rule.scope != BreakerScope::FailingUrls || self.failing.contains(call.url))
    }
}
