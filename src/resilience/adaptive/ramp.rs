//! Noticing a queue that grows.
//!
//! It watches each instance's lag: the age of the newest call that the instance has answered. As
//! with CoDel's least delay, slow calls among quick ones do not move that. A service that turns
//! slow moves it once. A queue moves it round after round.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::time::seconds;

const ROUND_CALLS: u32 = 3;
/// A round lasts at least this many seconds, and this share of the lag.
const ROUND_TIME: (f64, f64) = (0.02, 0.125);
const RISE: f64 = 1.1;
const FALL: f64 = 0.5;
/// One answer that is this many times quicker shows that some instance has no queue.
const PROMPT: f64 = 8.0;
/// In seconds. A shorter queue harms nobody.
const LEAST_LAG: f64 = 0.15;
/// A queue has grown once the lag has risen in this many rounds, to this many times what it was.
const GROWTH: (u32, f64) = (2, 1.5);
/// It grows fast if over this many rises it gains this many seconds a second, as with 1.5 times the
/// calls that can be served. Services do turn slow by degrees, but hardly that fast.
const FAST: (usize, f64) = (4, 1.0 / 3.0);
/// In a queue, calls are answered about in their order, so the lag is most of their latency.
const IN_ORDER: f64 = 0.75;
const MAX_INSTANCES: usize = 1024;

/// Times are in seconds.
#[derive(Clone, Debug, Default)]
pub struct Ramp {
    /// For each instance, when the newest call that it has answered was sent.
    newest: HashMap<u64, Instant>,
    round: Option<Round>,
    climb: Option<Climb>,
    last_heard: Option<Instant>,
}

/// Sums over answers.
#[derive(Clone, Copy, Debug)]
struct Round {
    began: Instant,
    answers: u32,
    lag: f64,
    latency: f64,
}

/// The rounds since the lag last fell.
#[derive(Clone, Debug)]
struct Climb {
    total: Round,
    rises: u32,
    first_lag: f64,
    /// For the latest rounds that rose, newest first: the lag, the answers up to then, and when.
    steps: [(f64, u32, Instant); FAST.0],
    backlog: Backlog,
}

/// What may be a queue.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    pub lag: f64,
    /// Answers a second.
    pub throughput: f64,
    pub has_grown: bool,
    /// How many times the lag has grown.
    pub growth: f64,
    pub grows_fast: bool,
}

impl Round {
    fn new(began: Instant) -> Self {
        Self { began, answers: 0, lag: 0.0, latency: 0.0 }
    }

    fn add(&mut self, answers: u32, lag: f64, latency: f64) {
        self.answers = self.answers.saturating_add(answers);
        (self.lag, self.latency) = (self.lag + lag, self.latency + latency);
    }

    fn mean_lag(&self) -> f64 {
        self.lag / f64::from(self.answers)
    }
}

impl Ramp {
    /// Forgets a climb of which nothing has been heard for long. A call took `latency` just now.
    pub fn keep_up(&mut self, latency: Duration, now: Instant) {
        let is_stale = |at| now > at + Duration::from_secs(1) + latency * 4;
        if self.last_heard.is_some_and(is_stale) || self.newest.len() >= MAX_INSTANCES {
            *self = Self::default();
        }
        self.last_heard = Some(now);
    }

    pub fn note_answer(&mut self, instance: u64, latency: Duration, now: Instant) {
        let sent = now.checked_sub(latency).unwrap_or(now);
        let newest = self.newest.entry(instance).or_insert(sent);
        *newest = sent.max(*newest);
        let lag = seconds(*newest, now);
        self.climb.take_if(|climb| lag * PROMPT < climb.backlog.lag);

        let round = self.round.get_or_insert(Round::new(now));
        round.add(1, lag, latency.as_secs_f64());
        let lag = round.mean_lag();
        if round.answers >= ROUND_CALLS
            && seconds(round.began, now) >= ROUND_TIME.0.max(lag * ROUND_TIME.1)
        {
            let round = std::mem::replace(round, Round::new(now));
            match self.climb.as_mut().filter(|climb| lag >= climb.backlog.lag * FALL) {
                Some(climb) => climb.add(round, now),
                None => self.climb = Some(Climb::new(round, now)),
            }
        }
    }

    pub fn backlog(&self) -> Option<Backlog> {
        let Climb { total, backlog, .. } = self.climb.as_ref()?;
        (backlog.lag >= LEAST_LAG && total.lag >= total.latency * IN_ORDER).then_some(*backlog)
    }
}

impl Climb {
    fn new(first: Round, now: Instant) -> Self {
        let (lag, throughput) =
            (first.mean_lag(), f64::from(first.answers) / seconds(first.began, now));
        let backlog = Backlog { lag, throughput, has_grown: false, growth: 1.0, grows_fast: false };
        Self {
            total: first,
            rises: 0,
            first_lag: lag,
            steps: [(lag, first.answers, now); _],
            backlog,
        }
    }

    fn add(&mut self, round: Round, now: Instant) {
        self.total.add(round.answers, round.lag, round.latency);
        self.backlog.grows_fast = false;
        let lag = round.mean_lag();
        if lag < self.backlog.lag * RISE {
            return;
        }
        self.rises += 1;
        self.steps.rotate_right(1);
        let answers = self.total.answers;
        let (lag_before, answers_before, before) =
            std::mem::replace(&mut self.steps[0], (lag, answers, now));
        let has_grown = self.rises >= GROWTH.0 && lag >= self.first_lag * GROWTH.1;
        self.backlog = Backlog {
            lag,
            throughput: f64::from(answers - answers_before) / seconds(before, now),
            has_grown,
            growth: lag / self.first_lag,
            grows_fast: has_grown
                && self.rises as usize >= FAST.0
                && lag - lag_before >= seconds(before, now) * FAST.1,
        };
    }
}
