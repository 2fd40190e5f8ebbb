//! Those who want the records of calls. Each has a bounded queue, and loses what does not fit.

use std::{sync::Arc, time::Duration};

use http::HeaderMap;

use super::{AccessLog, Spans, Tap, TapFilter, record::Record, tap::Taps};
use crate::route::TraceContext;

const FLUSH_TIME: Duration = Duration::from_secs(2);

pub struct Observers {
    access_log: Option<AccessLog>,
    spans: Option<Spans>,
    taps: Arc<Taps>,
}

impl Observers {
    pub fn new(access_log: Option<AccessLog>, spans: Option<Spans>) -> Arc<Self> {
        Arc::new(Self { access_log, spans, taps: Arc::default() })
    }

    /// `None` if there are too many.
    pub fn tap(&self, filter: TapFilter) -> Option<Tap> {
        self.taps.open(filter)
    }

    /// Gives what is queued a moment to get out.
    pub async fn flush(&self) {
        let is_busy = || {
            self.access_log.as_ref().is_some_and(AccessLog::is_busy)
                || self.spans.as_ref().is_some_and(Spans::hurry)
        };
        let settled = async {
            while is_busy() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let _ = tokio::time::timeout(FLUSH_TIME, settled).await;
    }

    pub(super) fn logs_calls(&self) -> bool {
        self.access_log.is_some()
    }

    pub(super) fn is_tapped(&self) -> bool {
        self.taps.any()
    }

    pub(super) fn sample(&self, headers: &HeaderMap) -> Option<TraceContext> {
        self.spans.as_ref()?.sample(headers)
    }

    pub(super) fn take(&self, record: Arc<Record>) {
        self.taps.offer(&record);
        if let Some(spans) = self.spans.as_ref().filter(|_| record.is_sampled) {
            spans.offer(Arc::clone(&record));
        }
        if let Some(log) = &self.access_log {
            log.offer(record);
        }
    }
}
