//! Reading a store: the two listings that every client polls, encoded once for all, and look-ups.

use std::{
    collections::HashMap,
    io::Write,
    time::{Duration, Instant},
};

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{StatusCode, header};

use super::store::Store;
use crate::registry::eureka::wire::{self, Format, Record};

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
    pub fn answer(&mut self, wanted: Wanted, store: &Store, now: Instant) -> Response {
        let encoding = wanted.gzip.then_some([(header::CONTENT_ENCODING, "gzip")]);
        match self.get(wanted, store, now) {
            Ok(bytes) => (encoding, document(wanted.format, bytes)).into_response(),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
        }
    }

    fn get(&mut self, wanted: Wanted, store: &Store, now: Instant) -> std::io::Result<Bytes> {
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

/// Apps' names are in upper case.
pub enum Query {
    App(String),
    /// By its app, if that is given, and its id.
    Instance(Option<String>, String),
    /// By the name of the field, and one of the names in it.
    Vip(&'static str, String),
}

impl Query {
    /// `is_same` compares the names of VIPs.
    pub fn answer(
        &self,
        store: &Store,
        format: Format,
        is_same: fn(&str, &str) -> bool,
    ) -> Response {
        let all = |is_wanted: &dyn Fn(&Record) -> bool| -> Vec<_> {
            store.records().filter(|record| is_wanted(record)).collect()
        };
        let instance = |record| format.instance(record);
        let text = match self {
            Self::App(app) => {
                let records = all(&|record| record.app == *app);
                (!records.is_empty()).then(|| format.application(&records))
            }
            Self::Instance(Some(app), id) => store.get(&(app.clone(), id.clone())).map(instance),
            Self::Instance(None, id) => store.records().find(|one| one.id() == id).map(instance),
            Self::Vip(field, name) => {
                let records = all(&|record| record.vips(field).any(|vip| is_same(vip, name)));
                let hash = wire::hash(records.iter().map(|record| record.status));
                Some(format.applications(-1, &hash, &records))
            }
        };
        text.map(|text| document(format, text)).ok_or(StatusCode::NOT_FOUND).into_response()
    }
}

pub fn document(format: Format, body: impl Into<Bytes>) -> Response {
    ([(header::CONTENT_TYPE, format.content_type())], body.into()).into_response()
}
