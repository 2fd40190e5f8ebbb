//! One worker's connections to instances.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use tokio::{sync::Notify, time};

use super::{
    http1::Http1,
    http2::{Channel, StreamHold, StreamLimit},
    idle::{self, IdleLimit},
};
use crate::{
    catalog::{Endpoint, EndpointState},
    task::spawn_local,
};

/// For each instance.
const MAX_IDLE_CONNECTIONS: usize = 1024;
/// How often idle connections are looked at, and so how exactly a server's timeout is learnt.
const SWEEP: Duration = Duration::from_millis(200);
const SWEEP_WHEN_EMPTY: Duration = Duration::from_secs(60);
const MUTUAL_LIFETIME: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Pool {
    slots: RefCell<HashMap<(u64, u64), Slot>>,
    /// Set while the sweeper sleeps long, because there was no connection to look at.
    resting: Cell<bool>,
    wake: Notify,
}

struct Slot {
    /// Gone when the instance has left, and its connections with it.
    endpoint: Weak<EndpointState>,
    /// The most recently used last. Taking from that end lets the others age out.
    idle: Vec<Idle>,
    limit: IdleLimit,
    channels: Vec<Rc<Channel>>,
    stream_limit: StreamLimit,
    last_held: Instant,
}

struct Idle {
    connection: Box<Http1>,
    since: Instant,
    /// How long it had been idle when it was last seen open.
    seen_open: Duration,
}

impl Pool {
    pub fn new() -> Rc<Self> {
        let pool = Rc::new(Self::default());
        spawn_local(Rc::clone(&pool).sweep_for_ever());
        pool
    }

    /// An idle connection and its idle time. A call that cannot be repeated gets only one that the
    /// server is known not to be closing at this very moment.
    pub fn take(
        &self,
        endpoint: &Endpoint,
        repeatable: bool,
        now: Instant,
    ) -> Option<(Box<Http1>, Duration)> {
        let mut slots = self.slots.borrow_mut();
        let slot = slots.get_mut(&endpoint.pool_key)?;
        loop {
            let age = now.saturating_duration_since(slot.idle.last()?.since);
            // One that is passed over stays, to show how long the server keeps it.
            if !slot.limit.allows(age, repeatable, now) {
                return None;
            }
            let mut idle = slot.idle.pop()?;
            if idle.connection.is_ready() {
                return Some((idle.connection, age));
            }
            slot.limit.saw_closed(idle.seen_open, now);
        }
    }

    pub fn put(&self, endpoint: &Endpoint, connection: Box<Http1>, now: Instant) {
        if is_due_for_review(endpoint, connection.opened, now) {
            return;
        }
        self.with_slot(endpoint, now, |slot| {
            if slot.idle.len() < MAX_IDLE_CONNECTIONS {
                slot.idle.push(Idle { connection, since: now, seen_open: Duration::ZERO });
            }
        });
    }

    /// A connection that had been idle for `age` broke as it was used again.
    pub fn note_stale(&self, endpoint: &Endpoint, age: Duration, now: Instant) {
        self.with_slot(endpoint, now, |slot| slot.limit.saw_closed(age, now));
    }

    /// A place for one stream on an HTTP/2 connection, which may have yet to be opened.
    pub fn stream(&self, endpoint: &Endpoint, now: Instant) -> StreamHold {
        self.with_slot(endpoint, now, |slot| {
            slot.channels.retain(|channel| {
                channel.is_usable() && !is_due_for_review(endpoint, channel.opened, now)
            });
            let free =
                slot.channels.iter().position(Channel::has_free_stream).unwrap_or_else(|| {
                    slot.channels.push(Channel::new(slot.stream_limit.clone(), now));
                    slot.channels.len() - 1
                });
            StreamHold::new(&slot.channels[free], now)
        })
    }

    fn with_slot<T>(
        &self,
        endpoint: &Endpoint,
        now: Instant,
        act: impl FnOnce(&mut Slot) -> T,
    ) -> T {
        if self.resting.replace(false) {
            self.wake.notify_one();
        }
        act(self.slots.borrow_mut().entry(endpoint.pool_key).or_insert_with(|| Slot {
            endpoint: Arc::downgrade(&endpoint.state),
            idle: Vec::new(),
            limit: IdleLimit::default(),
            channels: Vec::new(),
            stream_limit: StreamLimit::default(),
            last_held: now,
        }))
    }

    async fn sweep_for_ever(self: Rc<Self>) {
        loop {
            let now = Instant::now();
            self.slots.borrow_mut().retain(|_, slot| slot.sweep(now));
            if self.slots.borrow().values().all(Slot::is_empty) {
                self.resting.set(true);
                let _ = time::timeout(SWEEP_WHEN_EMPTY, self.wake.notified()).await;
            }
            time::sleep(SWEEP).await;
        }
    }
}

/// A peer's certificate is judged only in a handshake, and may have expired or lost its root since.
fn is_due_for_review(endpoint: &Endpoint, opened: Instant, now: Instant) -> bool {
    endpoint.dial.is_mutual() && now >= opened + MUTUAL_LIFETIME
}

impl Slot {
    /// Drops what is closed or too old, and returns whether the slot is worth keeping.
    fn sweep(&mut self, now: Instant) -> bool {
        self.idle.retain_mut(|idle| {
            if !idle.connection.is_ready() {
                self.limit.saw_closed(idle.seen_open, now);
                return false;
            }
            idle.seen_open = now.saturating_duration_since(idle.since);
            self.limit.saw_open(idle.seen_open);
            self.limit.allows(idle.seen_open, true, now)
        });
        self.channels
            .retain(|channel| channel.is_usable() && channel.idle_for(now) < idle::LONGEST);
        if !self.is_empty() {
            self.last_held = now;
        }
        self.endpoint.strong_count() > 0 && now < self.last_held + idle::MEMORY
    }

    fn is_empty(&self) -> bool {
        self.idle.is_empty() && self.channels.is_empty()
    }
}
