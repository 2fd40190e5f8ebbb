//! Finding the service that a request names.

use std::{net::IpAddr, sync::Arc, time::SystemTime};

use http::{Request, uri::Scheme};

use crate::{
    catalog::{Catalog, Service, Snapshot},
    model::Address,
    route::{self, Facts, Naming},
    rules::{Match, Rules},
};

/// The name that a request most likely meant.
pub struct Unknown {
    pub name: String,
    pub for_a_proxy: bool,
}

/// The service, and how much of the path went to naming it.
pub type Named = Result<(Arc<Service>, usize), Unknown>;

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
        Box::pin(catalog.wait_for(Naming::of(request, own_port, &rules.path_prefix).likeliest()))
            .await;
    }
    let Snapshot { rules, local, .. } = &**catalog.snapshot();
    let naming = Naming::of(request, own_port, &rules.path_prefix);
    let by_name = |name: Option<&str>| visible(catalog, rules, name?);
    if let Some(service) = by_name(naming.host.as_deref()) {
        return Ok((service, 0));
    }
    let unknown = |name: &str| Unknown { name: name.into(), for_a_proxy: naming.for_a_proxy };
    if naming.for_a_proxy {
        let secure = request.uri().scheme() == Some(&Scheme::HTTPS);
        let port = naming.port.unwrap_or(if secure { 443 } else { 80 });
        let address = naming.host.as_deref().and_then(|host| Address::new(host, port).ok());
        let external = address.and_then(|address| catalog.external(address, secure));
        return Ok((external.ok_or_else(|| unknown(naming.likeliest()))?, 0));
    }
    let path = naming.path.ok_or_else(|| unknown(""))?;
    let (prefix, by_segment) = (rules.path_prefix.len(), || by_name(naming.segment.as_deref()));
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
    let first_alias = || {
        let normal = route::normalized(path);
        rules.aliases.candidates(&[path, &normal]).map(|(_, alias)| alias).find(|alias| {
            alias.path.matches(if alias.normalize { &normal } else { path })
                && alias.matching.as_ref().is_none_or(holds)
                && !(alias.unless_service && (is_page || by_segment().is_some()))
        })
    };
    if !rules.aliases.is_empty()
        && let Some(alias) = first_alias()
    {
        let name = alias.service.as_str();
        return Ok((catalog.service(name).ok_or_else(|| unknown(name))?, prefix + alias.strip));
    }
    let service = by_segment().ok_or_else(|| unknown(naming.likeliest()))?;
    Ok((service, prefix + route::segment_length(path)))
}
