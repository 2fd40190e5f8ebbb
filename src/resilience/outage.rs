//! Whether a call that could reach no instance should wait for one.

use std::time::{Duration, Instant};

use crate::rules::Retry;

/// For each service, subset or lane.
const MAX_WAITING: u32 = 1024;
/// How late a registry may tell of a change: Eureka's cache of 30 s, and a poll.
const STALE_FOR: Duration = Duration::from_secs(40);
/// How far the clock that dates an instance's status may be from ours.
const CLOCK_SKEW: Duration = Duration::from_secs(1);

/// Why a call got to no instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreached {
    /// None is listed, or nothing listens there.
    Away,
    /// Connecting timed out, as it does when an instance's backlog is full.
    SlowToAccept,
}

/// The wait counts from the start of the outage, and not of each call, so that calls to a service
/// that stays away fail at once.
#[derive(Clone, Debug, Default)]
pub struct Outage {
    since: Option<Instant>,
    /// When instances last turned calls away, and when one was first reached after that.
    restart: Option<(Instant, Option<Instant>)>,
    was_ever_reached: bool,
    waiting: u32,
}

impl Outage {
    /// Notes that no instance can be reached, and returns since when that has been so.
    pub fn note(&mut self, now: Instant) -> Instant {
        *self.since.get_or_insert(now)
    }

    /// Notes that an instance was reached, and returns whether that ended an outage.
    pub fn end(&mut self, now: Instant) -> bool {
        self.was_ever_reached = true;
        if let Some((_, back)) = &mut self.restart {
            back.get_or_insert(now);
        }
        self.since.take().is_some()
    }

    /// Notes that an instance has come UP. No call may have been made since to show that an
    /// outage is over, and the next one must get its own wait.
    pub fn forget(&mut self) {
        self.since = None;
        self.restart.take_if(|(_, back)| back.is_none());
    }

    /// Whether a call that has been unable to reach an instance since `began` may go on waiting.
    pub fn allows_wait(
        &mut self,
        rule: &Retry,
        cause: Unreached,
        began: Instant,
        now: Instant,
    ) -> bool {
        let is_busy = cause == Unreached::SlowToAccept && self.was_ever_reached;
        let wait = if is_busy { rule.wait_for_busy } else { rule.wait_for_instance };
        let since = self.note(now).min(began);
        wait.is_some_and(|wait| now < since + wait)
    }

    /// Notes that instances which are listed as UP could not be reached.
    pub fn note_refusal(&mut self, now: Instant) {
        self.restart.take_if(|(_, back)| back.is_some());
        self.restart.get_or_insert((now, None));
    }

    /// Whether an instance that went DOWN then did so in a restart that calls have met, and that
    /// is over or soon may be. The registry would tell of its end only much later.
    pub fn outdates(&self, went_down: Instant, rule: &Retry, now: Instant) -> bool {
        let Some((began, back)) = self.restart else { return false };
        went_down + CLOCK_SKEW >= began
            && match back {
                Some(back) => went_down <= back + CLOCK_SKEW && now < back + STALE_FOR,
                None => rule.wait_for_instance.is_some_and(|wait| now < began + wait),
            }
    }

    pub fn is_on(&self) -> bool {
        self.since.is_some()
    }

    /// False if too many calls wait already.
    pub fn join(&mut self) -> bool {
        let has_room = self.waiting < MAX_WAITING;
        self.waiting += u32::from(has_room);
        has_room
    }

    pub fn leave(&mut self) {
        self.waiting = self.waiting.saturating_sub(1);
    }
}

#[cfg(test)]
mod tests {
    use super::{Unreached::*, *};
    use crate::{rules::tests::policy, testing::ms};

    /// For how many whole seconds of an outage new calls still wait.
    fn seconds(outage: &mut Outage, keys: &str, cause: Unreached) -> usize {
        let (rule, start) = (policy(keys).retry, Instant::now());
        let times = (0..100).map(|second| start + ms(second * 1000));
        times.filter(|now| outage.allows_wait(&rule, cause, *now, *now)).count()
    }

    #[test]
    fn calls_wait_only_early_in_an_outage_and_again_in_the_next() {
        let mut outage = Outage::default();
        assert_eq!(seconds(&mut outage, "", Away), 4);
        assert!(outage.end(Instant::now()));
        assert_eq!(seconds(&mut outage, "", Away), 4);
    }

    #[test]
    fn an_instance_that_is_slow_to_accept_gets_longer_only_if_it_has_served() {
        let mut outage = Outage::default();
        assert_eq!(seconds(&mut outage, "", SlowToAccept), 4);
        for (keys, expected) in [
            ("", 30),
            ("connect_timeout: 1s", 4),
            ("retry: {wait_for_instance: 2s}", 2),
            ("retry: {wait_for_instance: off}", 0),
            ("retry: {attempts: 1}", 0),
            ("retry: {attempts: 1, wait_for_instance: 3s}", 3),
        ] {
            outage.end(Instant::now());
            assert_eq!(seconds(&mut outage, keys, SlowToAccept), expected, "{keys}");
        }
    }

    #[test]
    fn one_calls_wait_ends_even_while_others_get_through() {
        let (mut outage, rule, began) = (Outage::default(), policy("").retry, Instant::now());
        outage.end(Instant::now());
        assert!(!outage.allows_wait(&rule, Away, began, began + ms(4000)));
    }

    #[test]
    fn only_the_down_of_a_restart_that_calls_have_met_is_outdated_and_not_for_ever() {
        let (mut outage, rule, start) = (Outage::default(), policy("").retry, Instant::now());
        let at = |seconds: u64| start + ms(seconds * 1000);
        assert!(!outage.outdates(at(12), &rule, at(13)));
        outage.note_refusal(at(10));
        assert!(outage.outdates(at(12), &rule, at(13)) && !outage.outdates(at(12), &rule, at(14)));
        outage.end(at(13));
        let outdated = [(12, 50), (12, 53), (5, 20), (15, 20)]
            .map(|(down, now)| outage.outdates(at(down), &rule, at(now)));
        assert_eq!(outdated, [true, false, false, false]);
    }

    #[test]
    fn only_so_many_calls_wait() {
        let mut outage = Outage::default();
        assert_eq!((0..2000).filter(|_| outage.join()).count(), 1024);
        outage.leave();
        assert!(outage.join());
    }
}
