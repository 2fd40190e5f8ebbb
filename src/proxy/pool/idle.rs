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
/// So that a restart, which closes connections of any age, cannot turn pooling off.
const SHORTEST: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub struct IdleLimit {
    longest_seen_open: Duration,
    /// An idle time soon after which a connection was closed, and when that was learnt.
    closes_after: Option<(Duration, Instant)>,
}

impl IdleLimit {
    pub fn saw_open(&mut self, age: Duration) {
        self.longest_seen_open = self.longest_seen_open.max(age);
    }

    pub fn saw_closed(&mut self, age: Duration, now: Instant) {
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
    fn a_restart_does_not_turn_pooling_off() {
        let (mut limit, now) = (IdleLimit::default(), Instant::now());
        limit.saw_closed(Duration::ZERO, now);
        assert!(limit.allows(ms(50), false, now));
    }
}
