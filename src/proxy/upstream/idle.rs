//! Learning how soon a server closes idle connections.
//!
//! A request that crosses the server's close on the wire is lost, and for a POST nobody can tell
//! whether it was acted on. The only cure is never to use a connection near that moment.

use std::time::{Duration, Instant};

/// No connection is kept idle for longer.
pub const LONGEST: Duration = Duration::from_secs(55);
/// How long a close is remembered. It may have been a restart and no timeout at all.
pub const MEMORY: Duration = Duration::from_secs(300);
/// Below the timeout of every common server; Gunicorn's 2 s is the shortest default.
const PRESUMED_SAFE: Duration = Duration::from_millis(400);
/// However soon a server closes, busy connections are still used again.
const SHORTEST: Duration = Duration::from_millis(100);
/// Closes within this time of each other may have one cause.
const ONE_EVENT: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct IdleLimit {
    longest_seen_open: Duration,
    /// An idle time soon after which a connection was closed, and when that was learnt.
    closes_after: Option<(Duration, Instant)>,
    /// When a connection was first seen to close sooner than any common timeout.
    early_close: Option<Instant>,
}

impl IdleLimit {
    pub fn saw_open(&mut self, age: Duration) {
        self.longest_seen_open = self.longest_seen_open.max(age);
    }

    pub fn saw_closed(&mut self, age: Duration, now: Instant) {
        // Once is far more likely a crash or a restart, which closes connections of any age.
        if age < PRESUMED_SAFE {
            self.early_close = self.early_close.filter(|first| now < *first + MEMORY).or(Some(now));
            if self.early_close.is_some_and(|first| now < first + ONE_EVENT) {
                return;
            }
        }
        self.closes_after = Some((age, now));
        self.longest_seen_open = age;
    }

    /// Whether a connection that has been idle for `age` may carry a call.
    pub fn allows(&self, age: Duration, repeatable: bool, now: Instant) -> bool {
        let well_within = |limit: Duration, least| age <= least || age <= limit * 3 / 4;
        match self.closes_after {
            Some((limit, learnt)) if now < learnt + MEMORY => well_within(limit, SHORTEST),
            _ => {
                age < LONGEST && (repeatable || well_within(self.longest_seen_open, PRESUMED_SAFE))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::ms;

    #[test]
    fn a_post_gets_only_a_connection_well_within_the_age_that_others_have_reached() {
        let (mut limit, now) = (IdleLimit::default(), Instant::now());
        assert!(limit.allows(ms(2000), true, now) && limit.allows(ms(300), false, now));
        assert!(!limit.allows(ms(2000), false, now));
        limit.saw_open(ms(2000));
        assert!(!limit.allows(ms(2000), false, now));
        limit.saw_open(ms(4000));
        assert!(limit.allows(ms(2000), false, now));
    }

    #[test]
    fn a_close_retires_connections_early_until_it_is_forgotten() {
        let (mut limit, now) = (IdleLimit::default(), Instant::now());
        limit.saw_closed(ms(4900), now);
        assert!(limit.allows(ms(3500), false, now) && !limit.allows(ms(4000), true, now));
        assert!(limit.allows(ms(9000), true, now + MEMORY));
        assert!(!limit.allows(ms(4900), false, now + MEMORY));
    }

    #[test]
    fn a_restart_teaches_nothing_but_early_closes_that_recur_do() {
        let (mut limit, now) = (IdleLimit::default(), Instant::now());
        (0..5).for_each(|_| limit.saw_closed(Duration::ZERO, now));
        assert!(limit.allows(ms(300), false, now));
        limit.saw_closed(ms(200), now + ms(2000));
        assert!(!limit.allows(ms(300), true, now) && limit.allows(ms(100), false, now));
    }
}
