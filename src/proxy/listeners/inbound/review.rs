//! How long a connection may go on once its handshake might no longer succeed.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

const INTERVAL: Duration = Duration::from_secs(1);
const TIME_TO_LEAVE: Duration = Duration::from_secs(10);

pub struct Review {
    next: Cell<Instant>,
    outdated_since: Cell<Option<Instant>>,
}

impl Review {
    pub fn new(now: Instant) -> Self {
        Self { next: now.into(), outdated_since: None.into() }
    }

    /// Whether a call may begin. `is_outdated` is asked seldom, and never again once it is true.
    pub fn admits(&self, now: Instant, is_outdated: impl FnOnce() -> bool) -> bool {
        if self.outdated_since.get().is_none() && now >= self.next.get() {
            self.next.set(now + INTERVAL);
            self.outdated_since.set(is_outdated().then_some(now));
        }
        self.outdated_since.get().is_none_or(|since| now < since + TIME_TO_LEAVE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::ms;

    #[test]
    fn a_caller_that_stays_on_an_outdated_connection_is_refused_after_ten_seconds() {
        let now = Instant::now();
        let review = Review::new(now);
        assert!(review.admits(now, || false) && review.admits(now + ms(999), || unreachable!()));
        assert!(
            review.admits(now + ms(1000), || true) && review.admits(now + ms(10_999), || false)
        );
        assert!(!review.admits(now + ms(11_000), || false));
    }
}
