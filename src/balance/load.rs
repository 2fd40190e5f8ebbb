//! What a sidecar has seen of one instance: how busy it is, and how fast it answers.

use std::time::{Duration, Instant};

use super::failures::{Callee, Failures};

/// In the mean, a failure counts as an answer that took at least this many seconds,
const FAILURE_LATENCY: f64 = 0.25;
/// and at least this many times what is usual for the service.
const FAILURE_FACTOR: f64 = 10.0;
/// The turns that an instance must have missed before it gets a trial call.
const TURNS_BEFORE_TRIAL: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(1);
/// In seconds.
const LEAST_DEGRADATION: f64 = 0.05;
/// The typical latency is over about this many calls.
const TYPICAL_CALLS: u32 = 32;

/// Latencies are in seconds.
#[derive(Debug, Default)]
pub struct Load {
    /// Calls from their start to the end of their response, and tunnels.
    in_flight: u32,
    /// Those of them that are tunnels.
    tunnels: u32,
    /// Those that have no response headers yet.
    waiting: u32,
    /// Those of them that are not known to be quick.
    slow_waiting: u32,
    /// What even its quicker answers take. It falls at once, and rises with slow answers in a row.
    floor: Option<f64>,
    previous: f64,
    /// A mean and a mean deviation, over `samples` calls.
    typical: (f64, f64),
    samples: u32,
    /// Over the latest few calls as they were timed, failures too.
    mean: Option<f64>,
    /// A mean over hundreds of successes.
    norm: Option<f64>,
    /// When the first call since the last answer started.
    silent_since: Option<Instant>,
    /// How long it has kept calls waiting since then, up to `counted_until`.
    silence: Duration,
    counted_until: Option<Instant>,
    last_answer: Option<Instant>,
    last_contact: Option<Instant>,
    missed_turns: u32,
    /// Trial calls since its last answer.
    trials: u32,
    pub failures: Failures,
}

/// What a call is to an instance's load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// A call that is known to be quick, so that the instance's silence is a bad sign.
    Quick,
    /// Any other.
    Slow,
    Tunnel,
}

impl Load {
    pub fn start(&mut self, work: Work, now: Instant) {
        self.in_flight += 1;
        self.tunnels += u32::from(work == Work::Tunnel);
        self.waiting += 1;
        self.slow_waiting += u32::from(work == Work::Slow);
        self.missed_turns = 0;
        if work == Work::Quick {
            self.silent_since.get_or_insert(now);
        }
        self.last_contact = Some(now);
    }

    /// A started call got its response headers, or its connection failed.
    pub fn answer(&mut self, work: Work, now: Instant) {
        self.stop_waiting(work);
        (self.silent_since, self.trials) = (None, 0);
        (self.silence, self.counted_until) = (Duration::ZERO, Some(now));
        self.last_answer = Some(now);
        self.last_contact = Some(now);
    }

    /// A started call was given up unanswered. All that it shows is a least latency.
    pub fn abandon(&mut self, work: Work, waited: Duration, now: Instant) {
        self.stop_waiting(work);
        let uncounted = self.counted_until.replace(now).map(|at| now.saturating_duration_since(at));
        self.silence += uncounted.map_or(waited, |uncounted| uncounted.min(waited));
        if self.waiting == 0 {
            self.silent_since = None;
        }
        self.last_contact = Some(now);
        let waited = waited.as_secs_f64();
        if work == Work::Quick && waited > self.floor.unwrap_or(0.0) {
            self.add_to_mean(waited);
            // A long silence to all needs no second call to confirm it.
            if self.silence >= LONGEST_REST {
                self.previous = self.previous.max(waited);
            }
            self.move_floor(waited);
        }
    }

    fn stop_waiting(&mut self, work: Work) {
        self.waiting = self.waiting.saturating_sub(1);
        self.slow_waiting = self.slow_waiting.saturating_sub((work == Work::Slow).into());
    }

    pub fn finish(&mut self, work: Work) {
        self.in_flight = self.in_flight.saturating_sub(1);
        self.tunnels = self.tunnels.saturating_sub((work == Work::Tunnel).into());
    }

    /// `weight` is how many times longer the call's operation takes than the service's usual call.
    pub fn succeed(&mut self, latency: Duration, weight: f64) {
        self.add_to_mean(latency.as_secs_f64());
        let latency = latency.as_secs_f64() / weight;
        self.norm = Some(self.norm.map_or(latency, |norm| norm + (latency - norm) / 256.0));
        self.move_floor(latency);
        self.samples = TYPICAL_CALLS.min(self.samples + 1);
        let ((mean, deviation), over) = (&mut self.typical, f64::from(self.samples));
        *mean += (latency - *mean) / over;
        *deviation += ((latency - *mean).abs() - *deviation) / over;
    }

    /// `callee` is `None` if the instance could not be reached. `usual` is the service's latency.
    pub fn fail(&mut self, callee: Option<Callee>, latency: Duration, usual: f64, now: Instant) {
        self.failures.fail(callee, now);
        self.add_to_mean(latency.as_secs_f64().max(FAILURE_LATENCY).max(usual * FAILURE_FACTOR));
    }

    fn add_to_mean(&mut self, latency: f64) {
        self.mean = Some(self.mean.map_or(latency, |mean| mean + (latency - mean) / 8.0));
    }

    fn move_floor(&mut self, latency: f64) {
        // It takes two slow calls in a row to raise it: one alone is usually a pause, a new
        // connection or an odd request, and would drive calls away from a sound instance.
        let confirmed = latency.min(std::mem::replace(&mut self.previous, latency));
        let floor = self.floor.unwrap_or(0.0);
        self.floor = Some(confirmed.min(floor + (confirmed - floor) / 4.0));
    }

    /// The least latency to expect: the floor, or how long it has been silent if that is more.
    pub fn best_case(&self, now: Instant) -> f64 {
        let silence = self.silent_since.map(|at| now.saturating_duration_since(at).as_secs_f64());
        self.floor.unwrap_or(0.0).max(silence.unwrap_or(0.0))
    }

    /// A latency that its calls are seldom far above; `None` until one has succeeded.
    pub fn bad_case(&self) -> Option<f64> {
        (self.samples > 0).then_some(self.typical.0 + self.typical.1)
    }

    /// Notes that the instance lost its turn to a better one. Returns true, instead, when what is
    /// known of it has grown so old that it should have this call to show whether it recovered.
    pub fn claim_trial(&mut self, callee: Callee, work: Work, now: Instant) -> bool {
        let rest = Duration::from_secs_f64(self.best_case(now) * 10.0).min(LONGEST_REST);
        // Each trial that is still unanswered makes one more a worse bet.
        let doubt = if self.waiting == 0 { 1 } else { (2 + self.trials.min(30)).pow(2) };
        // And a call that could not be rescued is a poor one to send to an instance that may hang.
        let may_hang = self.silent_since.is_some() || self.silence >= LONGEST_REST;
        let doubt = if may_hang && work != Work::Quick { doubt * 10 } else { doubt };
        let (missed, last, rest) = match self.failures.repeated(callee) {
            Some(mark) => (&mut mark.missed_turns, Some(&mut mark.last_turn), LONGEST_REST),
            None => (&mut self.missed_turns, self.last_contact.as_mut(), rest),
        };
        *missed = missed.saturating_add(1);
        let is_due = *missed > TURNS_BEFORE_TRIAL
            && last.as_deref().is_none_or(|at| now.saturating_duration_since(*at) >= rest * doubt);
        if is_due {
            *missed = 0;
            last.into_iter().for_each(|at| *at = now);
            self.trials += 1;
        }
        is_due
    }

    /// Whether calls have waited this long in vain since its last answer, however soon each was
    /// given up, and no slow call could be keeping its only worker busy.
    pub fn has_hung_for(&self, time: Duration) -> bool {
        self.silence >= time && self.slow_waiting == 0
    }

    /// Whether it has just been far slower than it normally is.
    pub fn is_degraded(&self, now: Instant) -> bool {
        let (Some(floor), Some(norm)) = (self.floor, self.norm) else { return false };
        floor > (norm * 5.0).max(norm + LEAST_DEGRADATION)
            && self.last_contact.is_some_and(|at| now < at + LONGEST_REST)
    }

    pub fn mean_latency(&self) -> Option<f64> {
        self.mean
    }

    /// With its tunnels.
    pub fn in_flight(&self) -> u32 {
        self.in_flight
    }

    /// What `work` would compete with there. A tunnel is mostly idle, so it holds up no call.
    pub fn rivals(&self, work: Work) -> u32 {
        self.in_flight - if work == Work::Tunnel { 0 } else { self.tunnels }
    }

    pub fn waiting(&self) -> u32 {
        self.waiting
    }

    pub fn last_answer(&self) -> Option<Instant> {
        self.last_answer
    }
}
