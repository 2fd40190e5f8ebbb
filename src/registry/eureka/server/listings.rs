//! The two listings that every client polls, encoded once for all of them.

use std::{
    collections::HashMap,
    io::Write,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::store::Store;
use crate::registry::eureka::wire::Format;

/// Any change outdates a listing at once. This only bounds the age of its renewal timestamps, and
/// how long a change outstays its time in the delta.
const MAX_AGE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Wanted {
    pub delta: bool,
    pub format: Format,
    pub gzip: bool,
}

#[derive(Default)]
pub struct Listings {
    made: Option<(i64, Instant)>,
    encoded: HashMap<Wanted, Bytes>,
}

impl Listings {
    pub fn get(&mut self, wanted: Wanted, store: &Store, now: Instant) -> std::io::Result<Bytes> {
        if self.made.is_none_or(|(version, at)| version != store.version() || now > at + MAX_AGE) {
            *self = Self { made: Some((store.version(), now)), encoded: HashMap::new() };
        }
        if let Some(bytes) = self.encoded.get(&wanted) {
            return Ok(bytes.clone());
        }
        let (version, records) = if wanted.delta {
            (store.version(), store.delta(now))
        } else {
            (1, store.records().collect())
        };
        let mut bytes = wanted.format.applications(version, &store.hash(), &records).into_bytes();
        if wanted.gzip {
            let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            packer.write_all(&bytes)?;
            bytes = packer.finish()?;
        }
        Ok(self.encoded.entry(wanted).or_insert(bytes.into()).clone())
    }
}
