//! Whether a queue stands for an overload.
//!
//! A long queue alone does not. After a burst or one slow call it shrinks, and with a fixed number
//! of callers it stays as it is. Only under overload do calls keep coming faster than they are served.

use std::time::{Duration, Instant};

/// A period lasts this long, and until so many calls have ended. So a stall is one period.
const PERIOD: (Duration, u32) = (Duration::from_millis(500), 3);
const PERIODS_IN_A_ROW: u32 = 3;
const LEAST_LEAVERS: u32 = 3;
/// Where callers stay, the oldest must have waited this long.
const LEAST_WAIT: Duration = Duration::from_millis(500);
/// The excess of calls must then also be this many standard deviations of random arrivals. Calls
/// of uneven length need the margin.
const DEVIATIONS: f64 = 6.0;
/// A slow app has too few calls for that, so this wait is enough by itself.
const LONG_WAIT: Duration = Duration::from_secs(5);
/// The bounds of how long a call may wait under overload.
const SHED_AFTER: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));

/// It begins anew whenever the app has a free place.
pub struct Backlog {
    period_began: Instant,
    period: Tally,
    ended: u32,
    /// The periods in a row in which the app fell behind, and their sum.
    behind: (u32, Tally),
}

#[derive(Clone, Copy, Default)]
struct Tally {
    arrived: u32,
    /// Answered while their callers were there.
    served: u32,
    left: u32,
}

impl Backlog {
    pub fn new(now: Instant) -> Self {
        Self { period_began: now, period: Tally::default(), ended: 0, behind: Default::default() }
    }

    pub fn note_arrival(&mut self) {
        self.period.arrived = self.period.arrived.saturating_add(1);
    }

    pub fn note_leaver(&mut self) {
        self.period.left = self.period.left.saturating_add(1);
    }

    pub fn note_end(&mut self, has_caller_left: bool) {
        self.ended = self.ended.saturating_add(1);
        match has_caller_left {
            true => self.note_leaver(),
            false => self.period.served = self.period.served.saturating_add(1),
        }
    }

    /// If it is an overload, how long calls should wait from now on: just so long that the app
    /// always finds one.
    pub fn judge(&mut self, oldest_wait: Duration, now: Instant) -> Option<Duration> {
        let length = now.saturating_duration_since(self.period_began);
        if length < PERIOD.0 || self.ended < PERIOD.1 {
            return None;
        }
        let (period, between_ends, (periods, sum)) =
            (self.period, length / self.ended, self.behind);
        *self = Self::new(now);
        if f64::from(period.arrived) <= f64::from(period.served) * 1.2 {
            return None;
        }
        let sum = Tally {
            arrived: sum.arrived.saturating_add(period.arrived),
            served: sum.served.saturating_add(period.served),
            left: sum.left.saturating_add(period.left),
        };
        self.behind = (periods + 1, sum);
        let (arrived, served) = (f64::from(sum.arrived), f64::from(sum.served));
        let is_no_chance = arrived - served > DEVIATIONS * (arrived + served).sqrt();
        let does_harm = sum.left >= LEAST_LEAVERS
            || oldest_wait >= LONG_WAIT
            || (oldest_wait >= LEAST_WAIT && is_no_chance);
        (periods + 1 >= PERIODS_IN_A_ROW && does_harm)
            .then(|| (between_ends * 2).clamp(SHED_AFTER.0, SHED_AFTER.1))
    }
}
