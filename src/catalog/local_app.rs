//! What the inbound port and the sidecar's stop must know of each other: whether the app should
//! get calls, and whether callers still come.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::observe::Handover;

/// Callers are quiet after twice their longest recent pause, within these bounds.
const QUIET_AFTER: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(30));
/// A pause is recent for one to two of these.
const RECENT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct LocalApp(Mutex<State>);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Availability {
    #[default]
    Serving,
    /// It should get only the calls that no sibling takes.
    Away(Handover),
    /// It has exited, or has been told to.
    Gone(Handover),
}

#[derive(Default)]
struct State {
    availability: Availability,
    /// Whether a sibling has taken a call since the app last had to.
    is_relieved: bool,
    last_call: Option<Instant>,
    /// The longest pauses in this span and in the one before, and when this one began.
    pauses: (Duration, Duration, Option<Instant>),
}

impl LocalApp {
    pub fn availability(&self) -> Availability {
        self.0.lock().availability
    }

    /// An app that has gone stays so.
    pub fn set_availability(&self, new: Availability) {
        let mut state = self.0.lock();
        if !matches!(state.availability, Availability::Gone(_)) {
            state.availability = new;
            state.is_relieved &= new != Availability::Serving;
        }
    }

    pub fn set_relieved(&self, is_relieved: bool) {
        self.0.lock().is_relieved = is_relieved;
    }

    pub fn is_relieved(&self) -> bool {
        self.0.lock().is_relieved
    }

    /// A call has come that would have failed without this sidecar.
    pub fn note_call(&self, now: Instant) {
        let State { last_call, pauses: (longest, before, began), .. } = &mut *self.0.lock();
        if now >= *began.get_or_insert(now) + RECENT {
            (*before, *began) = (std::mem::take(longest), Some(now));
        }
        let pause = last_call.replace(now).map(|last| now.saturating_duration_since(last));
        *longest = pause.filter(|pause| *pause < RECENT).unwrap_or_default().max(*longest);
    }

    pub fn are_callers_quiet(&self, now: Instant) -> bool {
        let State { last_call, pauses: (longest, before, _), .. } = *self.0.lock();
        let silence = (longest.max(before) * 2).clamp(QUIET_AFTER.0, QUIET_AFTER.1);
        last_call.is_none_or(|last| now >= last + silence)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::ms;

    #[test]
    fn callers_that_come_seldom_must_be_silent_for_longer() {
        let steady_after_a_pause: Vec<_> = [0].into_iter().chain(20..200).collect();
        for (calls, expected) in [
            (&[][..], 0),
            (&[0], 5),
            (&[0, 1, 2], 5),
            (&[0, 8, 9], 16),
            (&[0, 40], 30),
            (&[0, 600], 5),
            (&steady_after_a_pause, 5),
        ] {
            let (app, start) = (LocalApp::default(), Instant::now());
            calls.iter().for_each(|second| app.note_call(start + ms(second * 1000)));
            let last = start + ms(calls.last().unwrap_or(&0) * 1000);
            let silence = (0..).find(|second| app.are_callers_quiet(last + ms(second * 1000)));
            assert_eq!(silence, Some(expected), "{calls:?}");
        }
    }
}
