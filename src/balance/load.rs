//! What a sidecar has seen of one instance: how busy it is, and how fast it answers.

use std::time::{Duration, Instant};

/// A failure counts as an answer that took at least this long.
const FAILURE_LATENCY: Duration = Duration::from_millis(250);
/// And at least this many times what is usual for the service.
const FAILURE_FACTOR: u32 = 10;
/// How long failures in a row mark an instance as failing.
const FAILING_FOR: Duration = Duration::from_secs(5);
/// The turns that an instance must have missed before it gets a trial call.
const TURNS_BEFORE_TRIAL: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(1);
/// In seconds.
const LEAST_DEGRADATION: f64 = 0.05;

/// Latencies are in seconds.
#[derive(Debug, Default)]
pub struct Load {
    /// Calls from their start to the end of their response.
    in_flight: u32,
    /// Those of them that have no response headers yet.
    waiting: u32,
    peak: Option<f64>,
    mean: Option<f64>,
    /// A mean over hundreds of successes.
    norm: Option<f64>,
    previous: f64,
    /// When the first call since the last answer started.
    silent_since: Option<Instant>,
    /// How long it has kept calls waiting since then, up to `counted_until`.
    silence: Duration,
    counted_until: Option<Instant>,
    last_answer: Option<Instant>,
    last_contact: Option<Instant>,
    failures_in_a_row: u32,
    last_failure: Option<Instant>,
    missed_turns: u32,
    on_trial: bool,
}

impl Load {
    pub fn start(&mut self, now: Instant) {
        self.in_flight += 1;
        self.waiting += 1;
        self.missed_turns = 0;
        self.silent_since.get_or_insert(now);
        self.last_contact = Some(now);
    }

    /// A started call got its response headers, or its connection failed.
    pub fn answer(&mut self, now: Instant) {
        self.waiting = self.waiting.saturating_sub(1);
        self.silent_since = None;
        (self.silence, self.counted_until) = (Duration::ZERO, Some(now));
        self.last_answer = Some(now);
        self.last_contact = Some(now);
    }

    /// A started call was given up unanswered. All that it shows is a least latency.
    pub fn abandon(&mut self, waited: Duration, now: Instant) {
        self.waiting = self.waiting.saturating_sub(1);
        let uncounted = self.counted_until.replace(now).map(|at| now.saturating_duration_since(at));
        self.silence += uncounted.map_or(waited, |uncounted| uncounted.min(waited));
        if self.waiting == 0 {
            self.silent_since = None;
        }
        self.last_contact = Some(now);
        if self.peak.is_none_or(|peak| waited.as_secs_f64() > peak) {
            self.sample(waited);
        }
    }

    pub fn finish(&mut self) {
        self.in_flight = self.in_flight.saturating_sub(1);
    }

    pub fn succeed(&mut self, latency: Duration) {
        self.failures_in_a_row = 0;
        let seconds = latency.as_secs_f64();
        self.norm = Some(self.norm.map_or(seconds, |norm| norm + (seconds - norm) / 256.0));
        self.sample(latency);
    }

    /// Counts as slow, so that an instance which fails at once does not attract calls.
    pub fn fail(&mut self, latency: Duration, usual: Duration, now: Instant) {
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        self.last_failure = Some(now);
        self.sample(latency.max(FAILURE_LATENCY).max(usual * FAILURE_FACTOR));
    }

    fn sample(&mut self, latency: Duration) {
        let latency = latency.as_secs_f64();
        // It takes two slow calls in a row to raise the peak: one alone is usually a pause, a new
        // connection or an odd request, and would drive calls away from a sound instance.
        let confirmed = latency.min(std::mem::replace(&mut self.previous, latency));
        let was_on_trial = std::mem::take(&mut self.on_trial);
        self.peak = match self.peak {
            Some(peak) if confirmed < peak && !was_on_trial => {
                Some(peak + (confirmed - peak) / 4.0)
            }
            _ => Some(confirmed),
        };
        self.mean = Some(self.mean.map_or(latency, |mean| mean + (latency - mean) / 8.0));
    }

    /// The latency to expect: the peak, or how long the instance has been silent if that is more.
    pub fn latency(&self, now: Instant) -> Option<f64> {
        let silence = self.silent_since.map(|at| now.saturating_duration_since(at).as_secs_f64());
        match (self.peak, silence) {
            (Some(peak), Some(silence)) => Some(peak.max(silence)),
            (peak, silence) => peak.or(silence),
        }
    }

    /// Notes that the instance lost its turn to a better one. Returns true, instead, when what is
    /// known of it has grown so old that it should have this call to show whether it recovered.
    pub fn claim_trial(&mut self, now: Instant) -> bool {
        self.missed_turns = self.missed_turns.saturating_add(1);
        let rest = Duration::from_secs_f64(self.latency(now).unwrap_or(0.0) * 10.0);
        // Each call that is still unanswered makes one more a worse bet.
        let rest = rest.min(LONGEST_REST) * (1 + self.waiting.min(100)).pow(2);
        let due = self.missed_turns > TURNS_BEFORE_TRIAL
            && self.last_contact.is_none_or(|at| now.saturating_duration_since(at) >= rest);
        self.on_trial |= due;
        due
    }

    /// How long calls have waited in vain since its last answer, however soon each was given up.
    pub fn silence(&self) -> Duration {
        self.silence
    }

    /// Whether it has just been far slower than it normally is.
    pub fn is_degraded(&self, now: Instant) -> bool {
        let (Some(peak), Some(mean), Some(norm)) = (self.peak, self.mean, self.norm) else {
            return false;
        };
        peak.min(mean).min(self.previous) > (norm * 5.0).max(norm + LEAST_DEGRADATION)
            && self.last_contact.is_some_and(|at| now < at + LONGEST_REST)
    }

    pub fn mean_latency(&self) -> Option<f64> {
        self.mean
    }

    pub fn in_flight(&self) -> u32 {
        self.in_flight
    }

    pub fn waiting(&self) -> u32 {
        self.waiting
    }

    pub fn last_answer(&self) -> Option<Instant> {
        self.last_answer
    }

    /// Whether its latest call failed, not long ago.
    pub fn has_just_failed(&self, now: Instant) -> bool {
        self.failures_in_a_row > 0 && self.last_failure.is_some_and(|at| now < at + FAILING_FOR)
    }

    /// Whether its latest two did.
    pub fn is_failing(&self, now: Instant) -> bool {
        self.failures_in_a_row > 1 && self.has_just_failed(now)
    }
}
