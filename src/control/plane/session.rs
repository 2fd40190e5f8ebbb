//! One sidecar, and what it has been sent.

use std::{
    collections::{BTreeSet, HashMap},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{sync::Notify, time::timeout_at};

use super::Hub;
use crate::{
    model::{Instance, Instances, ServiceName},
    proto::{self, control_message::Kind},
};

const MAX_SUBSCRIPTIONS: usize = 10_000;
/// Of any text that a sidecar sends, this many characters are kept.
const MAX_TEXT: usize = 512;
/// For this long after start, rules wait for the registry's first answer: a sidecar takes them as
/// the sign that there is nothing more to wait for.
const START_UP: Duration = Duration::from_secs(2);
const TRAFFIC_HOLDS: Duration = Duration::from_secs(6);
const MAX_TRAFFIC_BYTES: usize = 256 << 10;

pub struct Session {
    hello: proto::Hello,
    peer: SocketAddr,
    wake: Notify,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    subscriptions: HashMap<ServiceName, Subscription>,
    running: Option<String>,
    rejected: Option<proto::RulesAck>,
    traffic: Option<(Arc<proto::Traffic>, Instant)>,
}

struct Subscription {
    /// `None` until its snapshot has gone out.
    sent: Option<Instances>,
    is_stale: bool,
}

fn cut(text: &str) -> String {
    text.chars().take(MAX_TEXT).collect()
}

impl Session {
    pub fn new(from: &proto::Hello, peer: SocketAddr) -> Arc<Self> {
        let (service, instance_id, version) =
            (cut(&from.service), cut(&from.instance_id), cut(&from.version));
        let hello = proto::Hello {
            service,
            instance_id,
            version,
            status_port: from.status_port,
            ..Default::default()
        };
        Arc::new(Self { hello, peer, wake: Notify::new(), state: Mutex::default() })
    }

    pub fn wake(&self) {
        self.wake.notify_one();
    }

    /// Marks the subscriptions that have changed, and returns whether there are any.
    pub fn mark(&self, has_changed: impl Fn(&ServiceName) -> bool) -> bool {
        let mut state = self.state.lock();
        let changed = state.subscriptions.iter_mut().filter(|(name, _)| has_changed(name));
        changed.map(|(_, subscription)| subscription.is_stale = true).count() > 0
    }

    pub fn change_interest(&self, interest: &proto::Interest) {
        let subscriptions = &mut self.state.lock().subscriptions;
        for name in &interest.unsubscribe {
            subscriptions.remove(&*ServiceName::fold(name));
        }
        for name in interest.subscribe.iter().flat_map(|name| name.parse()) {
            if subscriptions.len() < MAX_SUBSCRIPTIONS {
                subscriptions.insert(name, Subscription { sent: None, is_stale: true });
            }
        }
        self.wake();
    }

    pub fn acknowledge(&self, ack: &proto::RulesAck) {
        let (version, error, mut state) = (cut(&ack.version), cut(&ack.error), self.state.lock());
        if error.is_empty() {
            (state.running, state.rejected) = (Some(version), None);
        } else {
            let (sidecar, peer) = (&self.hello.instance_id, self.peer);
            if crate::log_limit::is_due((peer, &version)) {
                tracing::warn!(sidecar, %peer, version, error, "a sidecar rejected the rules");
            }
            state.rejected = Some(proto::RulesAck { version, error });
        }
    }

    /// Empty for a sidecar that only calls.
    pub fn service(&self) -> &str {
        &self.hello.service
    }

    pub fn instance_id(&self) -> &str {
        &self.hello.instance_id
    }

    pub fn identity(&self) -> Value {
        json!({"service": self.hello.service, "instance_id": self.hello.instance_id, "peer": self.peer})
    }

    pub fn status_address(&self) -> Option<SocketAddr> {
        let port = self.hello.status_port.try_into().ok().filter(|port| *port > 0)?;
        Some((self.peer.ip().to_canonical(), port).into())
    }

    pub fn stands_with(&self, version: &str) -> &'static str {
        let state = self.state.lock();
        match &state.running {
            _ if state.rejected.is_some() => "rejected",
            Some(running) if running == version => "current",
            _ => "behind",
        }
    }

    pub fn take_traffic(&self, traffic: proto::Traffic) {
        if prost::Message::encoded_len(&traffic) <= MAX_TRAFFIC_BYTES {
            self.state.lock().traffic = Some((traffic.into(), Instant::now()));
        }
    }

    pub fn traffic(&self) -> Option<Arc<proto::Traffic>> {
        let state = self.state.lock();
        state
            .traffic
            .as_ref()
            .filter(|(_, at)| at.elapsed() < TRAFFIC_HOLDS)
            .map(|(traffic, _)| Arc::clone(traffic))
    }

    pub fn to_json(&self) -> Value {
        let state = self.state.lock();
        let subscriptions: BTreeSet<_> =
            state.subscriptions.keys().map(ServiceName::as_str).collect();
        json!({
            "service": self.hello.service,
            "instance_id": self.hello.instance_id,
            "peer": self.peer,
            "release": self.hello.version,
            "rules_version": state.running,
            "rejected": state.rejected.as_ref().map(|ack| json!({"version": ack.version, "error": ack.error})),
            "subscriptions": subscriptions,
        })
    }
}

/// Makes a session's messages, each only when the last has been taken.
pub struct Feed<'a> {
    hub: &'a Hub,
    session: &'a Session,
    names: Option<Arc<BTreeSet<ServiceName>>>,
    stale: bool,
    rules: Option<Arc<proto::RulesUpdate>>,
    watch: proto::Watch,
}

impl<'a> Feed<'a> {
    pub fn new(hub: &'a Hub, session: &'a Session) -> Self {
        Self { hub, session, names: None, stale: false, rules: None, watch: Default::default() }
    }

    pub async fn next(&mut self) -> Kind {
        while self.rules.is_none() && self.hub.names().is_none() {
            if timeout_at((self.hub.started + START_UP).into(), self.session.wake.notified())
                .await
                .is_err()
            {
                break;
            }
        }
        loop {
            if let Some(message) = self
                .names()
                .or_else(|| self.rules())
                .or_else(|| self.endpoints())
                .or_else(|| self.watch())
            {
                return message;
            }
            self.session.wake.notified().await;
        }
    }

    fn names(&mut self) -> Option<Kind> {
        let (now, stale) = (self.hub.names()?, self.hub.has_lost_registry());
        let is_same = self.names.as_ref().is_some_and(|sent| Arc::ptr_eq(sent, &now));
        if std::mem::replace(&mut self.stale, stale) == stale && is_same {
            return None;
        }
        let before = self.names.replace(Arc::clone(&now)).unwrap_or_default();
        Some(Kind::Services(proto::Services {
            added: now.difference(&before).map(ServiceName::to_string).collect(),
            removed: before.difference(&now).map(ServiceName::to_string).collect(),
            embedded_registry_id: self.hub.embedded_registry_id.clone(),
            registries: self.hub.back_ends.iter().map(ToString::to_string).collect(),
            stale,
        }))
    }

    /// A file that is saved unchanged is sent again, which lets a sidecar that rejected it retry.
    fn rules(&mut self) -> Option<Kind> {
        let now = self.hub.rules();
        let before = self.rules.replace(Arc::clone(&now));
        (!before.is_some_and(|sent| Arc::ptr_eq(&sent, &now)))
            .then(|| Kind::Rules(proto::RulesUpdate::clone(&now)))
    }

    fn watch(&mut self) -> Option<Kind> {
        let now = self.hub.watchers.lock().watch.clone();
        (std::mem::replace(&mut self.watch, now) != self.watch)
            .then(|| Kind::Watch(self.watch.clone()))
    }

    fn endpoints(&mut self) -> Option<Kind> {
        self.names.as_ref()?;
        loop {
            // The hub's lock comes before a session's, so this one is let go in between.
            let name = {
                let mut state = self.session.state.lock();
                let (name, stale) = state.subscriptions.iter_mut().find(|(_, s)| s.is_stale)?;
                stale.is_stale = false;
                name.clone()
            };
            let now = self.hub.instances(&name);
            let before = self
                .session
                .state
                .lock()
                .subscriptions
                .get_mut(&name)?
                .sent
                .replace(Arc::clone(&now));
            let mut message = difference(&name, before.as_deref(), &now);
            message.settled = message.snapshot && self.hub.is_settled();
            if message.snapshot || message.updated.len() + message.removed.len() > 0 {
                return Some(Kind::Endpoints(message));
            }
        }
    }
}

fn difference(
    name: &ServiceName,
    before: Option<&[Arc<Instance>]>,
    now: &[Arc<Instance>],
) -> proto::Endpoints {
    let old = before.unwrap_or_default().iter();
    let mut gone: foldhash::HashMap<_, _> = old.map(|old| ((&old.id, &old.address), old)).collect();
    let updated = now.iter().filter(|new| {
        gone.remove(&(&new.id, &new.address))
            .is_none_or(|old| !Arc::ptr_eq(old, new) && old != *new)
    });
    proto::Endpoints {
        service: name.to_string(),
        snapshot: before.is_none(),
        settled: false,
        updated: updated.map(|instance| (&**instance).into()).collect(),
        removed: gone.into_values().map(|instance| (&**instance).into()).collect(),
    }
}
