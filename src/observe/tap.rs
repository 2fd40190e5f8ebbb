//! Listening to calls as they end.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use http::HeaderName;
use parking_lot::RwLock;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::{
    mask::may_be_secret,
    record::{Detail, Record, count_dropped},
};
use crate::{
    document,
    model::{Lane, Outcome, ServiceName},
};

pub const MAX_TAPS: usize = 16;
const QUEUE: usize = 256;

/// A call must meet every condition. Of several services, lanes or statuses, one is enough.
pub struct TapFilter {
    services: Vec<ServiceName>,
    lanes: Vec<Lane>,
    /// Such as `404`, `5xx`, `timeout` or `failed`.
    statuses: Vec<String>,
    slower_than: Duration,
    headers: Vec<(HeaderName, Option<String>)>,
    trace: Option<u64>,
    detail: Detail,
}

impl TapFilter {
    pub fn parse(query: &str) -> Result<Self, String> {
        let mut filter = Self {
            services: Vec::new(),
            lanes: Vec::new(),
            statuses: Vec::new(),
            slower_than: Duration::ZERO,
            headers: Vec::new(),
            trace: None,
            detail: Detail::Summary,
        };
        for (key, value) in url::form_urlencoded::parse(query.as_bytes()) {
            filter.take(&key, value.trim()).map_err(|cause| format!("{key:.40}: {cause}"))?;
        }
        Ok(filter)
    }

    fn take(&mut self, key: &str, value: &str) -> Result<(), String> {
        let keys = ["service", "lane", "status", "slower_than", "header", "trace", "detail"];
        match keys[document::look_up(key, &keys)?] {
            "service" => {
                self.services.push(value.parse::<ServiceName>().map_err(|error| error.to_string())?)
            }
            "lane" => self.lanes.push(Lane::new(value).ok_or("a lane needs a name")?),
            "status" => {
                let value = value.to_ascii_lowercase();
                let is_code =
                    value.len() == 3 && value.trim_end_matches('x').parse::<u16>().is_ok();
                let words: Vec<_> =
                    Outcome::ALL.map(Outcome::as_str).into_iter().chain(["failed"]).collect();
                let status = if is_code {
                    value.trim_end_matches('x')
                } else {
                    words[document::look_up(&value, &words)?]
                };
                self.statuses.push(status.into());
            }
            "slower_than" => self.slower_than = document::parse_duration(value)?,
            "header" => {
                let (name, wanted) = value
                    .split_once([':', '='])
                    .map_or((value, None), |(name, text)| (name, Some(text.trim().into())));
                if wanted.is_some() && may_be_secret(name) {
                    return Err(format!("{name} is masked, so a tap cannot go by its value"));
                }
                self.headers.push((
                    name.trim().parse().map_err(|_| "write it like name or name: value")?,
                    wanted,
                ));
            }
            "trace" => {
                self.trace =
                    Some(u128::from_str_radix(value, 16).map_err(|_| "a trace's id is in hex")?
                        as u64)
            }
            _ => {
                let level = document::look_up(value, &["summary", "attempts", "headers"])?;
                self.detail = [Detail::Summary, Detail::Attempts, Detail::Headers][level];
            }
        }
        Ok(())
    }

    fn admits(&self, record: &Record) -> bool {
        let is_status = |wanted: &String| {
            wanted == record.outcome.as_str()
                || (wanted == "failed" && record.outcome.is_error())
                || record.status.is_some_and(|status| status.to_string().starts_with(wanted))
        };
        let has_header = |(name, wanted): &(HeaderName, Option<String>)| {
            let mut values = record.headers.iter().flat_map(|[request, _]| request.get_all(name));
            values.any(|value| {
                wanted.as_ref().is_none_or(|wanted| value.as_bytes() == wanted.as_bytes())
            })
        };
        (self.services.is_empty()
            || record.service.as_ref().is_some_and(|name| self.services.contains(name)))
            && (self.lanes.is_empty()
                || record.lane.as_ref().is_some_and(|lane| self.lanes.contains(lane)))
            && (self.statuses.is_empty() || self.statuses.iter().any(is_status))
            && record.duration() >= self.slower_than
            && self.headers.iter().all(has_header)
            && self.trace.is_none_or(|id| record.trace.is_some_and(|own| own.trace as u64 == id))
    }
}

#[derive(Default)]
pub(super) struct Taps {
    /// All that a call reads while nobody listens.
    count: AtomicUsize,
    all: RwLock<Vec<Arc<Inlet>>>,
}

struct Inlet {
    filter: TapFilter,
    queue: mpsc::Sender<Arc<Record>>,
    dropped: AtomicU64,
}

/// It listens until it is dropped.
pub struct Tap {
    taps: Arc<Taps>,
    inlet: Arc<Inlet>,
    records: mpsc::Receiver<Arc<Record>>,
}

impl Taps {
    pub fn any(&self) -> bool {
        self.count.load(Relaxed) > 0
    }

    pub fn open(self: &Arc<Self>, filter: TapFilter) -> Option<Tap> {
        let (queue, records) = mpsc::channel(QUEUE);
        let (inlet, mut all) =
            (Arc::new(Inlet { filter, queue, dropped: 0.into() }), self.all.write());
        (all.len() < MAX_TAPS).then(|| {
            all.push(Arc::clone(&inlet));
            self.count.store(all.len(), Relaxed);
            Tap { taps: Arc::clone(self), inlet, records }
        })
    }

    pub fn offer(&self, record: &Arc<Record>) {
        for inlet in self.all.read().iter().filter(|inlet| inlet.filter.admits(record)) {
            if inlet.queue.try_send(Arc::clone(record)).is_err() {
                inlet.dropped.fetch_add(1, Relaxed);
                count_dropped("tap", 1);
            }
        }
    }
}

impl Tap {
    /// A call, with `dropped` if the listener has been too slow for some since the last.
    pub async fn next(&mut self) -> Option<Value> {
        let mut shown = self.records.recv().await?.to_json(self.inlet.filter.detail);
        if let dropped @ 1.. = self.inlet.dropped.swap(0, Relaxed) {
            shown["dropped"] = json!(dropped);
        }
        Some(shown)
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let mut all = self.taps.all.write();
        all.retain(|other| !Arc::ptr_eq(other, &self.inlet));
        self.taps.count.store(all.len(), Relaxed);
    }
}
