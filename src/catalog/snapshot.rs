//! One consistent view of rules and endpoints, and how the next is made from it.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;

use super::service::{Origin, Service, Spec};
use crate::{
    document,
    model::{Address, Directory, Instance, Metadata, ServiceName},
    rules::Rules,
};

/// How long a service that left the registry is `no_endpoints`, before it is `unknown_service`.
const REMEMBER_DEPARTED: Duration = Duration::from_secs(600);
const MAX_DEPARTED: usize = 1024;
const MAX_EXTERNAL: usize = 1024;
const MAX_SUGGESTIONS_TRIED: usize = 256;

/// The sources that have not been heard from since start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Awaited {
    pub(super) registry: bool,
    control: bool,
    /// The first connection to the control plane has neither delivered nor failed.
    pub(super) control_first_try: bool,
}

impl Awaited {
    pub fn new(registry: bool, control: bool) -> Self {
        Self { registry, control, control_first_try: control }
    }

    pub(super) fn any(self) -> bool {
        self.registry || self.control
    }

    pub(super) fn hear_control(&mut self) {
        (self.control, self.control_first_try) = (false, false);
    }
}

/// A host outside the mesh, and whether it is called with TLS.
type ExternalKey = (Address, bool);

#[derive(Clone)]
pub struct Snapshot {
    pub rules: Arc<Rules>,
    /// Whether any service needs the letter case of header names.
    pub keeps_header_case: bool,
    pub(super) awaited: Awaited,
    zone: Option<Arc<str>>,
    directory: Arc<Directory>,
    active: HashMap<ServiceName, Arc<Service>>,
    external: HashMap<ExternalKey, Arc<Service>>,
}

impl Snapshot {
    pub(super) fn new(zone: Option<&str>, awaited: Awaited) -> Self {
        Self {
            rules: Arc::default(),
            keeps_header_case: false,
            awaited,
            zone: zone.map(Arc::from),
            directory: Arc::default(),
            active: HashMap::default(),
            external: HashMap::default(),
        }
    }

    /// The services that have been built, hosts outside the mesh last.
    pub fn services(&self) -> impl Iterator<Item = &Arc<Service>> {
        self.active.values().chain(self.external.values())
    }

    /// Every name that can be called.
    pub fn names(&self) -> BTreeSet<&ServiceName> {
        self.directory.keys().chain(self.rules.services.keys()).chain(self.active.keys()).collect()
    }

    /// A known name that `name` may be a slip for. The search is bounded, since anyone can ask.
    pub fn nearest_name(&self, name: &str) -> Option<&str> {
        let known = self.rules.services.keys().chain(self.directory.keys());
        document::nearest(name, known.take(MAX_SUGGESTIONS_TRIED).map(ServiceName::as_str))
    }

    /// Whether there is a registry that has never answered.
    pub fn awaits_registry(&self) -> bool {
        self.awaited.registry
    }

    /// The service as it is or would be, without keeping it.
    pub fn peek(&self, name: &str) -> Option<Arc<Service>> {
        self.active(name).cloned().or_else(|| Some(self.build(self.spec(name)?, None)))
    }

    pub(super) fn active(&self, name: &str) -> Option<&Arc<Service>> {
        self.active.get(name)
    }

    pub(super) fn external(&self, key: &ExternalKey) -> Option<&Arc<Service>> {
        self.external.get(key)
    }

    pub(super) fn knows(&self, name: &str) -> bool {
        self.directory.contains_key(name) || self.rules.services.contains_key(name)
    }

    pub(super) fn lists_external(&self, address: &Address) -> bool {
        self.rules.external_hosts.iter().any(|host| host.matches(address))
    }

    pub(super) fn can_already_route(&self, name: &str) -> bool {
        !self.awaited.control_first_try && self.spec(name).is_some_and(|s| !s.instances.is_empty())
    }

    pub(super) fn has_departed(&self) -> bool {
        self.active.values().any(|service| matches!(service.origin, Origin::Departed(_)))
    }

    pub(super) fn activate(&mut self, name: &str) -> Option<Arc<Service>> {
        let service = self.peek(name)?;
        self.active.insert(service.name.clone(), Arc::clone(&service));
        Some(service)
    }

    pub(super) fn activate_external(&mut self, key: ExternalKey) -> Option<Arc<Service>> {
        let spec = self.external_spec(&key)?;
        let service = self.build(spec, self.external.get(&key));
        if self.external.len() >= MAX_EXTERNAL {
            self.external.retain(|_, _| fastrand::u8(..8) > 0);
        }
        self.external.insert(key, Arc::clone(&service));
        Some(service)
    }

    pub(super) fn set_rules(&mut self, rules: Rules) {
        self.keeps_header_case = rules.policies().any(|policy| policy.preserve_header_case);
        self.rules = Arc::new(rules);
        self.rebuild();
    }

    pub(super) fn set_directory(&mut self, directory: Option<Directory>) {
        if let Some(directory) = directory {
            self.directory = Arc::new(directory);
        }
        self.rebuild();
    }

    fn rebuild(&mut self) {
        let (now, mut departed) = (Instant::now(), 0);
        let active = self.active.iter().filter_map(|(name, old)| {
            let spec = self.spec(name.as_str()).or_else(|| {
                departed += 1;
                self.departed_spec(old, now).filter(|_| departed <= MAX_DEPARTED)
            })?;
            Some((name.clone(), self.build(spec, Some(old))))
        });
        self.active = active.collect();
        let external = self.external.iter().filter_map(|(key, old)| {
            Some((key.clone(), self.build(self.external_spec(key)?, Some(old))))
        });
        self.external = external.collect();

        // These have work to do before their first call.
        for (name, rules) in &Arc::clone(&self.rules).services {
            if rules.policy.warm || rules.policy.health_check.is_some() {
                self.activate(name.as_str());
            }
        }
    }

    fn build(&self, spec: Spec, old: Option<&Arc<Service>>) -> Arc<Service> {
        match old {
            Some(old) if old.is_built_from(&spec) => Arc::clone(old),
            _ => {
                // Hosts that match one pattern are counted together.
                let is_kin = |other: &&Arc<Service>| other.name == spec.name;
                let kin =
                    (spec.origin == Origin::External).then(|| self.external.values().find(is_kin));
                let metrics = old.or(kin.flatten()).map(|service| Arc::clone(&service.metrics));
                let old = old.map(Arc::as_ref);
                Arc::new(Service::new(spec, old, metrics.unwrap_or_default(), self.zone.as_deref()))
            }
        }
    }

    fn spec(&self, name: &str) -> Option<Spec> {
        let listed = self.rules.services.get_key_value(name);
        let fixed = listed.and_then(|(name, rules)| Some((name, rules.endpoints.as_ref()?)));
        let (name, origin, instances) = match (fixed, self.directory.get_key_value(name)) {
            (Some((name, instances)), _) => (name, Origin::Rules, Arc::clone(instances)),
            (None, Some((name, instances))) => (name, Origin::Registry, Arc::clone(instances)),
            (None, None) => (listed?.0, Origin::Rules, Arc::default()),
        };
        let policy = Arc::clone(self.rules.policy(name.as_str()));
        Some(Spec { name: name.clone(), origin, instances, policy })
    }

    fn departed_spec(&self, old: &Service, now: Instant) -> Option<Spec> {
        let since = match old.origin {
            Origin::Registry => now,
            Origin::Departed(since) if now < since + REMEMBER_DEPARTED => since,
            _ => return None,
        };
        Some(Spec {
            name: old.name.clone(),
            origin: Origin::Departed(since),
            instances: Arc::default(),
            policy: Arc::clone(&self.rules.defaults),
        })
    }

    fn external_spec(&self, (address, secure): &ExternalKey) -> Option<Spec> {
        let host = self.rules.external_hosts.iter().find(|host| host.matches(address))?;
        let plain = Instance::new(address.to_string(), address.clone(), Metadata::default());
        Some(Spec {
            name: host.name.clone(),
            origin: Origin::External,
            instances: [Arc::new(Instance { secure: *secure, ..plain })].into(),
            policy: Arc::clone(&self.rules.defaults),
        })
    }
}
