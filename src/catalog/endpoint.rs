//! An instance that can be called.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use http::HeaderValue;
use parking_lot::Mutex;

use super::Local;
use crate::{
    balance::Load,
    model::{Address, IdPattern, Instance, ServiceName},
    net::{Dial, Secure},
    resilience::outlier,
    rules::{Mtls, Policy},
    tls::Peers,
};

#[derive(Clone)]
pub struct Endpoint {
    pub instance: Arc<Instance>,
    pub dial: Dial,
    /// For `Host`.
    pub authority: HeaderValue,
    /// Whether the instance's sidecar has `--inbound-plain`.
    pub is_inbound_port: bool,
    /// Connections are shared only among endpoints that have the same key.
    pub pool_key: (u64, u64),
    pub state: Arc<EndpointState>,
    /// The same at its port for gRPC, if that is another.
    grpc: Option<Arc<Self>>,
}

/// What has been learnt about an address. It lasts for as long as an instance there stays up.
pub struct EndpointState {
    /// Unique in the process.
    pub id: u64,
    pub joined: Option<Instant>,
    pub load: Arc<Mutex<Load>>,
    pub record: Mutex<outlier::Record>,
    pub fails_checks: AtomicBool,
    /// Attempts that it has failed.
    pub failures: AtomicU64,
}

impl EndpointState {
    pub(super) fn new(joined: Option<Instant>) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            joined,
            load: Arc::default(),
            record: Mutex::default(),
            fails_checks: AtomicBool::new(false),
            failures: AtomicU64::new(0),
        })
    }
}

impl Endpoint {
    /// `call` is the service that it is an instance of, and who calls it.
    pub(super) fn new(
        instance: Arc<Instance>,
        policy: &Policy,
        state: Arc<EndpointState>,
        call: (&ServiceName, &Local),
    ) -> Self {
        let named = instance.named_address();
        let tls = policy.tls.enabled.unwrap_or(instance.secure).then(|| Secure {
            trust: policy.tls.trust.clone(),
            server_name: policy
                .tls
                .server_name
                .clone()
                .or_else(|| Some(named.as_ref()?.host().into())),
            peers: None,
        });
        let address = named.as_ref().unwrap_or(&instance.address).to_string();
        let authority = address.strip_suffix(if tls.is_some() { ":443" } else { ":80" });
        let authority = HeaderValue::from_str(authority.unwrap_or(&address))
            .expect("an address holds only what a header may");
        let (address, tls) = match mutual(&instance, &policy.mtls, call) {
            Some((address, peers)) => {
                (address, Some(Secure { peers: Some(peers), ..Secure::default() }))
            }
            None => (instance.address.clone(), tls),
        };
        let dial = Dial { address, fallback_ip: instance.ip, tls };
        let pool_key = (state.id, super::digest((&dial, policy.preserve_header_case)));
        let is_inbound_port = instance.metadata.get(Instance::INBOUND_PLAIN) == Some("true");
        // An inbound port takes gRPC too, and knows where its app wants it.
        let grpc = Instance::GRPC_PORT.iter().find_map(|key| instance.address_in(key));
        let grpc = grpc
            .filter(|own| *own != dial.address && !(is_inbound_port || dial.is_mutual()))
            .map(|address| {
                let moved = Instance { address, ..Instance::clone(&instance) };
                let own = Self::new(moved.into(), policy, Arc::clone(&state), call);
                Arc::new(Self { instance: Arc::clone(&instance), ..own })
            });
        Self { instance, dial, authority, is_inbound_port, pool_key, state, grpc }
    }

    pub fn for_grpc(&self) -> &Self {
        self.grpc.as_deref().unwrap_or(self)
    }

    pub fn ejection(&self, now: Instant) -> Option<outlier::Ejection> {
        self.state.record.lock().ejection(now)
    }

    /// Neither ejected nor failing its health checks.
    pub fn is_in_service(&self, now: Instant) -> bool {
        !self.state.fails_checks.load(Relaxed) && self.ejection(now).is_none()
    }
}

/// The instance's inbound port, and who must answer there. That never comes from the registry.
fn mutual(
    instance: &Instance,
    rule: &Mtls,
    (service, local): (&ServiceName, &Local),
) -> Option<(Address, Peers)> {
    let mesh = local.mesh.clone().filter(|_| rule.enabled)?;
    // An address in the rules is the inbound port itself.
    let listed =
        || (rule.required && instance.back_end.is_none()).then(|| instance.address.clone());
    let address = instance.mtls_address().or_else(listed)?;
    let own =
        || [IdPattern::of_service(service.as_str().split(':').next().unwrap_or_default())].into();
    Some((
        address,
        Peers {
            mesh,
            expected: if rule.identities.is_empty() { own() } else { Arc::clone(&rule.identities) },
        },
    ))
}
