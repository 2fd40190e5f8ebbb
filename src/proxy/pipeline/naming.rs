//! Finding the service that a request names.

use std::{net::IpAddr, sync::Arc, time::SystemTime};

use http::{Request, uri::Scheme};

use crate::{
    catalog::{Catalog, Service, Snapshot},
    model::Address,
    route::{self, Facts, Naming},
    rules::{Aliased, Match, Rules},
};

/// The name that a request most likely meant.
pub struct Unknown {
    pub name: String,
    pub for_a_proxy: bool,
}

pub struct Called {
    pub service: Arc<Service>,
    /// How much of the path went to naming it.
    pub prefix_length: usize,
    /// Set if it was named by an alias that has keys of its own.
    pub alias: Option<Arc<Aliased>>,
    /// Set if a captured call may go to one instance only.
    pub pin: Option<Box<Address>>,
}

impl From<Arc<Service>> for Called {
    fn from(service: Arc<Service>) -> Self {
        Self { service, prefix_length: 0, alias: None, pin: None }
    }
}

pub type Named = Result<Called, Unknown>;

/// The service of that name, unless the rules hide it.
pub fn visible(catalog: &Catalog, rules: &Rules, name: &str) -> Option<Arc<Service>> {
    if rules.hides(name) { None } else { catalog.service(name) }
}

/// For a call from `client` to the listener on `own_port`. `is_page` is whether the sidecar has a
/// page of its own at that path.
pub async fn find<B>(
    catalog: &Catalog,
    (client, own_port): (IpAddr, u16),
    request: &Request<B>,
    is_page: bool,
) -> Named {
    if !catalog.is_ready() && !is_page {
        let rules = Arc::clone(&catalog.snapshot().rules);
        let naming = Naming::of(request, own_port, &rules.path_prefix);
        Box::pin(catalog.wait_for(naming.likeliest())).await;
    }
    let Snapshot { rules, local, .. } = &**catalog.snapshot();
    let by_name =
        |name: Option<&str>| visible(catalog, rules, name.filter(|_| !rules.aliases_only)?);
    let mut prefix = rules.path_prefix.as_str();
    let mut naming = Naming::of(request, own_port, prefix);
    if let Some(other) = rules.other_prefix_of(request.uri().path())
        && by_name(naming.segment.as_deref()).is_none()
    {
        (prefix, naming) = (other, Naming::of(request, own_port, other));
    }
    if let Some(service) = by_name(naming.host.as_deref()) {
        return Ok(service.into());
    }
    let unknown = |name: &str| Unknown { name: name.into(), for_a_proxy: naming.for_a_proxy };
    if naming.for_a_proxy {
        let secure = request.uri().scheme() == Some(&Scheme::HTTPS);
        let port = naming.port.unwrap_or(if secure { 443 } else { 80 });
        let address = naming.host.as_deref().and_then(|host| Address::new(host, port).ok());
        let external = address.and_then(|address| catalog.external(address, secure));
        return Ok(external.ok_or_else(|| unknown(naming.likeliest()))?.into());
    }
    let path = naming.path.ok_or_else(|| unknown(""))?;
    let by_segment = || by_name(naming.segment.as_deref());
    let holds = |matching: &Match| {
        let (method, headers, authority) =
            (request.method(), request.headers(), request.uri().authority());
        let target =
            request.uri().path_and_query().and_then(|target| route::with_path(path, target));
        target.is_some_and(|target| {
            let facts = Facts { method, target: &target, headers, authority, client };
            route::matches(matching, &facts, local.service.as_ref(), SystemTime::now)
        })
    };
    let aliases = (!rules.aliases.is_empty()).then(|| route::candidates(&rules.aliases, path));
    for (_, alias) in aliases.into_iter().flatten() {
        let Some((name, length)) = route::takes(alias, path) else { continue };
        if !alias.matching.as_ref().is_none_or(holds)
            || (alias.unless_service && (is_page || by_segment().is_some()))
        {
            continue;
        }
        let service = match alias.service {
            Some(_) => catalog.service(&name),
            None if let Some(service) = visible(catalog, rules, &name) => Some(service),
            None => continue,
        };
        let (service, length) = service.zip(length).ok_or_else(|| unknown(&name))?;
        return Ok(Called {
            prefix_length: prefix.len() + length,
            alias: alias.rules_of(&name),
            ..service.into()
        });
    }
    let service = by_segment().ok_or_else(|| unknown(naming.likeliest()))?;
    Ok(Called { prefix_length: prefix.len() + route::segment_length(path), ..service.into() })
}
