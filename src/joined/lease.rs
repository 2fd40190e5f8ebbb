//! The app's lease at its sidecar, by Eureka's rules. It is told the time.
//!
//! Unlike a registry, it evicts nobody. An app whose heartbeats stop is DOWN until they come again.

use std::time::{Duration, Instant};

use crate::{
    model::Status,
    registry::eureka::{
        server::{Key, Refusal},
        wire::Record,
    },
};

/// The app's latest word.
#[derive(Clone, PartialEq)]
pub struct Announced {
    pub record: Record,
    /// UP, STARTING or DOWN.
    pub status: Status,
    pub is_cancelled: bool,
}

pub struct Lease {
    pub record: Record,
    renewed: Instant,
    pub is_cancelled: bool,
}

impl Lease {
    /// A registration that a newer one has overtaken only renews the lease.
    pub fn register(old: Option<&Self>, record: Record, now: Instant) -> Self {
        let newer = old.filter(|old| old.is(&record.key())).map(|old| &old.record);
        let newer =
            newer.filter(|old| record.last_dirty != 0 && old.last_dirty > record.last_dirty);
        Self { record: newer.cloned().unwrap_or(record), renewed: now, is_cancelled: false }
    }

    pub fn is(&self, key: &Key) -> bool {
        !self.is_cancelled && self.record.key() == *key
    }

    /// `NotFound` tells the client that its record has changed since, so that it registers again.
    pub fn renew(&mut self, dirty: Option<u64>, now: Instant) -> Result<(), Refusal> {
        self.renewed = now;
        let is_stale = self.record.last_dirty != 0 && dirty > Some(self.record.last_dirty);
        if is_stale { Err(Refusal::NotFound) } else { Ok(()) }
    }

    /// Eureka waits twice as long as it is told, so apps get away with a lease of one heartbeat.
    pub fn is_live(&self, now: Instant) -> bool {
        let terms = self.record.lease;
        let seconds = terms.duration_secs.max(terms.interval_secs.saturating_mul(2));
        !self.is_cancelled && now <= self.renewed + Duration::from_secs(seconds.into())
    }

    pub fn announced(&self, now: Instant) -> Announced {
        let status = match self.record.status {
            _ if !self.is_live(now) => Status::Down,
            // The latter is a hold too. If an operator ends that, the app still wants no calls.
            Status::Unknown | Status::OutOfService => Status::Down,
            reported => reported,
        };
        Announced { record: self.record.clone(), status, is_cancelled: self.is_cancelled }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{registry::eureka::wire, testing::ms};

    fn record(status: Status, last_dirty: u64) -> Record {
        Record { status, last_dirty, ..Record::default() }
    }

    #[test]
    fn an_app_is_down_only_once_it_has_missed_a_whole_heartbeat_and_its_lease_has_run_out() {
        for (interval, duration, last_second) in [(30, 90, 90), (5, 5, 10), (30, 10, 60)] {
            let (terms, start) = (wire::Lease::new(interval, duration), Instant::now());
            let mut lease =
                Lease::register(None, Record { lease: terms, ..Record::default() }, start);
            let end = start + ms(last_second * 1000);
            assert_eq!(lease.announced(end).status, Status::Up);
            assert_eq!(lease.announced(end + ms(1)).status, Status::Down);
            assert_eq!(lease.renew(None, end + ms(2)), Ok(()));
            assert_eq!(lease.announced(end + ms(2)).status, Status::Up);
        }
    }

    #[test]
    fn the_newer_record_stands_unless_it_was_cancelled() {
        let now = Instant::now();
        let mut lease = Lease::register(None, record(Status::Up, 20), now);
        let after = |old, dirty| {
            Lease::register(Some(old), record(Status::Starting, dirty), now).record.status
        };
        assert_eq!(
            [10, 30, 0].map(|dirty| after(&lease, dirty)),
            [Status::Up, Status::Starting, Status::Starting]
        );
        assert_eq!(
            [10, 20, 30].map(|dirty| lease.renew(Some(dirty), now).is_ok()),
            [true, true, false]
        );
        lease.is_cancelled = true;
        assert_eq!(
            Lease::register(Some(&lease), record(Status::Down, 10), now).record.status,
            Status::Down
        );
    }
}
