//! What comes through a CONNECT. Plain HTTP to a service becomes calls, and the rest stays a tunnel.
//!
//! An instance is dialled first all the same: it may be the one to speak first, and a CONNECT that
//! can reach none must fail.

use std::{pin::pin, time::Duration};

use http::{HeaderMap, Request};
use hyper::{
    body::Incoming,
    upgrade::{OnUpgrade, Upgraded},
};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::{
    naming::{Boxed, Found, Naming},
    opening::{self, Opening},
};
use crate::{
    catalog::Catalog,
    document::MAX_DURATION,
    model::ServiceName,
    net::Peekable,
    proxy::{
        call::{Call, Caller},
        pipeline::{
            naming::{Named, Unknown, visible},
            tunnel::Tunnel,
        },
    },
    route::{LANE, PIN},
};

/// A tunnel that is silent for this long counts as one, or it could hold a breaker's trial for minutes.
const COUNTS_AFTER: Duration = Duration::from_secs(1);

type Upgrade = Peekable<TokioIo<Upgraded>>;

/// Every request goes to the service that the CONNECT named, whatever its own host.
pub struct Tunnelled {
    service: ServiceName,
    /// The CONNECT's lane and pin, which hold for requests that have none.
    marks: HeaderMap,
}

impl Tunnelled {
    /// `None` for a CONNECT whose bytes are not ours to read.
    pub fn of(named: &Named, call: &Call) -> Option<Self> {
        let service = &named.as_ref().ok()?.service;
        let marks = [&LANE, &PIN]
            .into_iter()
            .filter_map(|name| Some((name.clone(), call.headers.get(name)?.clone())));
        (!service.is_external() && !call.caller.is_tunnelled)
            .then(|| Self { service: service.spec.name.clone(), marks: marks.collect() })
    }
}

impl Naming for Tunnelled {
    fn find<'own: 'a, 'a>(
        &'own self,
        catalog: &'a Catalog,
        _: &'a Caller,
        request: &'a mut Request<Incoming>,
    ) -> Boxed<'a, Found<'own>> {
        for (name, value) in &self.marks {
            request.headers_mut().entry(name).or_insert(value.clone());
        }
        let name = self.service.as_str();
        let service = visible(catalog, &catalog.snapshot().rules, name);
        let unknown = || Unknown { name: name.into(), for_a_proxy: false };
        Box::pin(std::future::ready(Found::Named(service.map(Into::into).ok_or_else(unknown))))
    }
}

/// Returns the caller's connection if it opens with a request.
pub async fn relay_unless_http(
    mut tunnel: Tunnel,
    upgrade: OnUpgrade,
    naming: Option<Tunnelled>,
) -> Option<(Upgrade, Tunnelled)> {
    let mut caller = Peekable::new(TokioIo::new(upgrade.await.ok()?));
    if let Some(naming) = naming.filter(|_| !tunnel.hold.policy().opaque_tunnels)
        && read_opening(&mut tunnel, &mut caller).await? != Opening::Other
    {
        tunnel.hold.withdraw();
        return Some((caller, naming));
    }
    tunnel.relay(caller, None).await;
    None
}

/// `None` after `idle_timeout` of silence.
async fn read_opening(tunnel: &mut Tunnel, caller: &mut Upgrade) -> Option<Opening> {
    let idle = tunnel.hold.policy().idle_timeout.unwrap_or(MAX_DURATION);
    let mut opening =
        pin!(timeout(idle, opening::read(caller, opening::greeting(&mut tunnel.upstream))));
    match timeout(COUNTS_AFTER, &mut opening).await {
        Ok(Ok(opening)) => Some(opening),
        early => {
            tunnel.hold.settle();
            early.is_err().then_some(opening)?.await.ok()
        }
    }
}
