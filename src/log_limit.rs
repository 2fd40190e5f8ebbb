//! Keeping peers from flooding the log.

use std::{
    hash::BuildHasher,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// Whether to log something that a peer can cause at will: once in a while for each `topic`, and
/// for a bounded number of topics.
pub fn is_due(topic: impl std::hash::Hash) -> bool {
    const EVERY: Duration = Duration::from_secs(10);
    const MAX_TOPICS: usize = 256;
    static RECENT: Mutex<Vec<(u64, Instant)>> = Mutex::new(Vec::new());
    let (topic, now) = (foldhash::quality::FixedState::default().hash_one(topic), Instant::now());
    let mut recent = RECENT.lock();
    recent.retain(|(_, at)| now < *at + EVERY);
    let is_due = recent.len() < MAX_TOPICS && recent.iter().all(|(other, _)| *other != topic);
    recent.extend(is_due.then_some((topic, now)));
    is_due
}
