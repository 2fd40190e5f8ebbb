//! Leases, overrides and recent changes, by Eureka's rules. It is told the time.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::Notify;

use crate::{
    model::{Status, unix_millis},
    registry::eureka::wire::{self, Action, Record},
};

const MAX_INSTANCES: usize = 100_000;
/// By [`Record::size`]: of all instances, and of those that have left and are kept for the delta.
const MAX_BYTES: usize = 128 << 20;
const MAX_REMOVED_BYTES: usize = 32 << 20;
const FULL: &str = "The registry is full: its records would pass 128 MiB";
/// How long a change stays in the delta.
const DELTA_SPAN: Duration = Duration::from_secs(180);
/// Self-preservation begins when more than this share of the leases is overdue...
const OVERDUE_PERCENT: usize = 15;
/// ...and at least this many: in a small registry, one dead instance is already a large share.
const OVERDUE_LEAST: usize = 5;
/// How long past its end self-preservation holds a lease.
const LONGEST_HOLD: Duration = Duration::from_secs(15 * 60);
/// Less than this is a timer's usual lateness.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

/// An app's name in upper case, and an instance's id.
pub type Key = (String, String);

#[derive(Debug, PartialEq)]
pub enum Refusal {
    NotFound,
    TooLarge(&'static str),
}

struct Lease {
    record: Record,
    renewed: Instant,
    changed: Instant,
    /// The store's, after this last changed.
    version: i64,
}

pub struct Store {
    /// Told of every change.
    pub changed: Arc<Notify>,
    leases: BTreeMap<Key, Lease>,
    /// What left within the delta's span.
    removed: BTreeMap<Key, Lease>,
    bytes: usize,
    removed_bytes: usize,
    version: i64,
    self_preservation: bool,
    preserving: bool,
}

impl Store {
    pub fn new(self_preservation: bool) -> Self {
        let (changed, leases, removed, bytes, removed_bytes) = Default::default();
        Self {
            changed,
            leases,
            removed,
            bytes,
            removed_bytes,
            version: 1,
            self_preservation,
            preserving: false,
        }
    }

    /// For [`Self::mirror`]. Its versions do not repeat an earlier run's, since py-eureka-client
    /// skips a delta whose version and hash it has seen.
    pub fn for_mirror() -> Self {
        Self { version: unix_millis() as i64, ..Self::new(false) }
    }

    /// Makes `records` all that it holds. Only those that differ count as changes.
    pub fn mirror(&mut self, records: BTreeMap<Key, Record>, now: Instant) {
        self.forget_removed(now);
        let gone = self.leases.keys().filter(|key| !records.contains_key(key));
        for key in gone.cloned().collect::<Vec<_>>() {
            let _ = self.cancel(&key, now);
        }
        for (key, mut record) in records {
            let stored = self.get(&key);
            if let Some(old) = stored {
                (record.lease, record.last_updated, record.action) =
                    (old.lease, old.last_updated, old.action);
            }
            match stored {
                Some(old) if *old == record => {}
                Some(_) => self.put(key, record, Action::Modified, now),
                None => self.put(key, record, Action::Added, now),
            }
        }
    }

    pub fn register(&mut self, mut record: Record, now: Instant) -> Result<(), Refusal> {
        let key = record.key();
        let stored = self.leases.get(&key).map(|lease| &lease.record);
        if stored.is_none() && self.leases.len() >= MAX_INSTANCES {
            return Err(Refusal::TooLarge("The registry is full"));
        }
        if record.last_dirty == 0 {
            record.last_dirty = unix_millis();
        }
        if let Some(stored) = stored {
            if stored.last_dirty > record.last_dirty {
                record = stored.clone();
            }
            if stored.overridden_status != Status::Unknown {
                record.overridden_status = stored.overridden_status;
            }
            record.lease.first_up = stored.lease.first_up;
        }
        self.has_room(stored, &record)?;
        record.status = effective_status(&record, stored);
        self.put(key, record, Action::Added, now);
        Ok(())
    }

    /// There always is for a record that does not grow.
    fn has_room(&self, old: Option<&Record>, new: &Record) -> Result<(), Refusal> {
        let growth = new.size().saturating_sub(old.map_or(0, Record::size));
        if growth > 0 && self.bytes + growth > MAX_BYTES {
            Err(Refusal::TooLarge(FULL))
        } else {
            Ok(())
        }
    }

    fn put(&mut self, key: Key, mut record: Record, action: Action, now: Instant) {
        let stamp = unix_millis();
        (record.lease.registered, record.lease.renewed) = (stamp, stamp);
        let mut lease = Lease { record, renewed: now, changed: now, version: 0 };
        lease.touch(action, &mut self.version, now);
        self.removed_bytes -= self.removed.remove(&key).map_or(0, |old| old.record.size());
        self.bytes += lease.record.size();
        self.bytes -= self.leases.insert(key, lease).map_or(0, |old| old.record.size());
        self.changed.notify_one();
    }

    /// `NotFound` also tells a client that the registry's copy is stale, so that it registers again.
    pub fn renew(&mut self, key: &Key, dirty: Option<u64>, now: Instant) -> Result<(), Refusal> {
        let lease = self.leases.get_mut(key).filter(|l| l.record.status != Status::Unknown);
        let lease = lease.ok_or(Refusal::NotFound)?;
        (lease.renewed, lease.record.lease.renewed) = (now, unix_millis());
        if dirty > Some(lease.record.last_dirty) { Err(Refusal::NotFound) } else { Ok(()) }
    }

    pub fn cancel(&mut self, key: &Key, now: Instant) -> Result<(), Refusal> {
        let (key, mut lease) = self.leases.remove_entry(key).ok_or(Refusal::NotFound)?;
        lease.record.lease.evicted = unix_millis();
        lease.touch(Action::Deleted, &mut self.version, now);
        let size = lease.record.size();
        self.bytes -= size;
        // A removal that is left out costs clients one full fetch, when the hash does not match.
        if self.removed.len() < MAX_INSTANCES && self.removed_bytes + size <= MAX_REMOVED_BYTES {
            self.removed_bytes += size;
            self.removed.insert(key, lease);
        }
        self.changed.notify_one();
        Ok(())
    }

    pub fn set_override(&mut self, key: &Key, status: Status, now: Instant) -> Result<(), Refusal> {
        self.modify(key, now, |record| {
            (record.status != status).then(|| {
                (record.status, record.overridden_status) = (status, status);
                Action::Modified
            })
        })
    }

    pub fn clear_override(
        &mut self,
        key: &Key,
        status: Status,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.modify(key, now, |record| {
            (record.overridden_status != Status::Unknown).then(|| {
                (record.status, record.overridden_status) = (status, Status::Unknown);
                Action::Modified
            })
        })
    }

    pub fn merge_metadata(
        &mut self,
        key: &Key,
        pairs: BTreeMap<String, String>,
        now: Instant,
    ) -> Result<(), Refusal> {
        let old = self.get(key).ok_or(Refusal::NotFound)?;
        let mut merged = old.clone();
        merged.merge_metadata(pairs).map_err(Refusal::TooLarge)?;
        self.has_room(Some(old), &merged)?;
        self.bytes = self.bytes - old.size() + merged.size();
        self.modify(key, now, |record| {
            *record = merged;
            // Eureka does this by registering the instance again.
            Some(Action::Added)
        })
    }

    /// `change` returns how a delta is to show it, if it changed anything.
    fn modify(
        &mut self,
        key: &Key,
        now: Instant,
        change: impl FnOnce(&mut Record) -> Option<Action>,
    ) -> Result<(), Refusal> {
        let lease = self.leases.get_mut(key).ok_or(Refusal::NotFound)?;
        if let Some(action) = change(&mut lease.record) {
            lease.touch(action, &mut self.version, now);
            self.changed.notify_one();
        }
        Ok(())
    }

    /// Time in which the registry itself stood still, and could take no heartbeat, does not count.
    pub fn allow_for_pause(&mut self, pause: Duration, now: Instant) {
        if pause >= SHORTEST_PAUSE {
            self.leases.values_mut().for_each(|l| l.renewed = now.min(l.renewed + pause));
        }
    }

    /// Removes the leases that have run out, unless so many are overdue at once that the fault is
    /// more likely the network's.
    pub fn expire(&mut self, now: Instant) {
        self.forget_removed(now);
        let overdue = self.leases.values().filter(|lease| lease.is_overdue(now)).count();
        let preserving = self.self_preservation
            && overdue >= OVERDUE_LEAST
            && overdue * 100 > self.leases.len() * OVERDUE_PERCENT;
        match (std::mem::replace(&mut self.preserving, preserving), preserving) {
            (false, true) => tracing::warn!(overdue, "self-preservation is holding expired leases"),
            (true, false) => tracing::info!("self-preservation is over"),
            _ => {}
        }
        let hold = if preserving { LONGEST_HOLD } else { Duration::ZERO };
        let expired = self.leases.iter().filter(|(_, l)| now > l.renewed + l.duration() + hold);
        for key in expired.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
            tracing::info!(app = key.0, id = key.1, "a lease expired");
            let _ = self.cancel(&key, now);
        }
    }

    fn forget_removed(&mut self, now: Instant) {
        let old = self.removed.extract_if(.., |_, lease| now >= lease.changed + DELTA_SPAN);
        self.removed_bytes -= old.map(|(_, lease)| lease.record.size()).sum::<usize>();
    }

    /// Sorted by app.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.leases.values().map(|lease| &lease.record)
    }

    pub fn get(&self, key: &Key) -> Option<&Record> {
        self.leases.get(key).map(|lease| &lease.record)
    }

    /// The latest state of each instance that changed lately, sorted by app.
    pub fn delta(&self, now: Instant) -> Vec<&Record> {
        let all = self.leases.values().chain(self.removed.values());
        let recent = all.filter(|lease| now < lease.changed + DELTA_SPAN);
        let mut records: Vec<_> = recent.map(|lease| &lease.record).collect();
        records.sort_by_key(|record| &record.app);
        records
    }

    /// What has changed or left since the store had `version`.
    pub fn since(&self, version: i64) -> impl Iterator<Item = &Record> {
        let all = self.leases.values().chain(self.removed.values());
        all.filter(move |lease| lease.version > version).map(|lease| &lease.record)
    }

    pub fn hash(&self) -> String {
        wire::hash(self.records().map(|record| record.status))
    }

    /// Grows with every change.
    pub fn version(&self) -> i64 {
        self.version
    }

    pub fn len(&self) -> usize {
        self.leases.len()
    }

    pub fn is_preserving(&self) -> bool {
        self.preserving
    }
}

/// Eureka's rules, of which the first that applies wins.
fn effective_status(reported: &Record, stored: Option<&Record>) -> Status {
    let settled = |status: &Status| matches!(status, Status::Up | Status::OutOfService);
    if !settled(&reported.status) {
        reported.status
    } else if reported.overridden_status != Status::Unknown {
        reported.overridden_status
    } else {
        stored.map(|record| record.status).filter(settled).unwrap_or(reported.status)
    }
}

impl Lease {
    fn touch(&mut self, action: Action, version: &mut i64, now: Instant) {
        *version += 1;
        self.version = *version;
        let record = &mut self.record;
        (self.changed, record.last_updated, record.action) = (now, unix_millis(), Some(action));
        if record.status == Status::Up && record.lease.first_up == 0 {
            record.lease.first_up = record.last_updated;
        }
    }

    fn duration(&self) -> Duration {
        Duration::from_secs(self.record.lease.duration_secs.into())
    }

    /// Whether it has clearly missed a heartbeat. That comes well before it expires, so that a
    /// mass silence is seen as one before its first lease runs out.
    fn is_overdue(&self, now: Instant) -> bool {
        let interval = Duration::from_secs(self.record.lease.interval_secs.into());
        let late = if interval < self.duration() { interval * 3 / 2 } else { Duration::ZERO };
        now > self.renewed + late.clamp(self.duration() / 2, self.duration())
    }
}
