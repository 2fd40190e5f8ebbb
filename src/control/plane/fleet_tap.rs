//! Asking sidecars for their calls, and passing those on.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::{Map, Value};
use tokio::sync::mpsc;

use super::{Hub, session::Session, watchers::Watchers};
use crate::{observe::MAX_TAPS, proto};

const QUEUE: usize = 256;

const MAX_CALL_BYTES: usize = 256 << 10;

/// Sidecars tell of their traffic for this long after a dashboard last asked.
const ATTENTION: Duration = Duration::from_secs(30);

/// It listens to every sidecar until it is dropped.
pub struct FleetTap {
    hub: Arc<Hub>,
    id: u64,
    pub calls: mpsc::Receiver<Value>,
}

impl Hub {
    /// `None` if there are too many.
    pub fn tap(self: &Arc<Self>, query: String) -> Option<FleetTap> {
        let (queue, calls) = mpsc::channel(QUEUE);
        let id = self.change_watch(|watchers| {
            (watchers.taps.len() < MAX_TAPS / 2).then(|| {
                watchers.next_tap += 1;
                watchers.taps.insert(watchers.next_tap, (queue, 0));
                watchers.watch.taps.insert(watchers.next_tap, query);
                watchers.next_tap
            })
        })?;
        Some(FleetTap { hub: Arc::clone(self), id, calls })
    }

    pub(super) fn take_tapped(&self, from: &Session, tapped: &proto::Tapped) {
        let call = Some(&tapped.json).filter(|json| json.len() <= MAX_CALL_BYTES);
        let Some(Ok(mut call)) = call.map(|json| serde_json::from_str::<Map<_, _>>(json)) else {
            return;
        };
        let mut watchers = self.watchers.lock();
        let Some((queue, missed)) = watchers.taps.get_mut(&tapped.tap) else { return };
        let dropped =
            missed.saturating_add(call.get("dropped").and_then(Value::as_u64).unwrap_or(0));
        call.extend((dropped > 0).then(|| ("dropped".into(), dropped.into())));
        call.insert("sidecar".into(), from.identity());
        *missed = if queue.try_send(call.into()).is_ok() { 0 } else { dropped.saturating_add(1) };
    }

    pub(super) fn note_look(&self) {
        self.change_watch(|watchers| {
            (watchers.last_look, watchers.watch.traffic) = (Some(Instant::now()), true)
        });
    }

    pub(super) fn review_attention(&self) {
        self.change_watch(|watchers| {
            watchers.watch.traffic = watchers.last_look.is_some_and(|at| at.elapsed() < ATTENTION)
        });
    }

    fn change_watch<T>(&self, change: impl FnOnce(&mut Watchers) -> T) -> T {
        let mut watchers = self.watchers.lock();
        let (before, result) = (watchers.watch.clone(), change(&mut watchers));
        if watchers.watch != before {
            drop(watchers);
            self.sessions().iter().for_each(|session| session.wake());
        }
        result
    }
}

impl Drop for FleetTap {
    fn drop(&mut self) {
        self.hub.change_watch(|watchers| {
            (watchers.taps.remove(&self.id), watchers.watch.taps.remove(&self.id))
        });
    }
}
