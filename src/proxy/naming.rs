//! Finding the service that a request names.

use std::sync::Arc;

use http::{Request, uri::Scheme};

use super::fault::Fault;
use crate::{
    catalog::{Catalog, Service},
    model::Address,
    route::{self, Naming},
};

/// The service, and how much of the path went to naming it.
pub fn find<B>(
    catalog: &Catalog,
    request: &Request<B>,
    own_port: u16,
) -> Result<(Arc<Service>, usize), Fault> {
    let (naming, path) = (Naming::of(request, own_port), request.uri().path());
    if let Some(service) = naming.host.as_deref().and_then(|host| catalog.service(host)) {
        return Ok((service, 0));
    }
    let snapshot = catalog.snapshot();
    let unknown = |name| Fault::unknown_service(name, naming.for_a_proxy, &snapshot);
    if naming.for_a_proxy {
        let secure = request.uri().scheme() == Some(&Scheme::HTTPS);
        let port = naming.port.unwrap_or(if secure { 443 } else { 80 });
        let address = naming.host.as_deref().and_then(|host| Address::new(host, port).ok());
        let external = address.and_then(|address| catalog.external(address, secure));
        return Ok((external.ok_or_else(|| unknown(naming.likeliest()))?, 0));
    }
    if let Some(alias) = snapshot.rules.aliases.iter().find(|alias| alias.path.matches(path)) {
        let name = alias.service.as_str();
        return Ok((catalog.service(name).ok_or_else(|| unknown(name))?, alias.strip));
    }
    let service = naming.segment.as_deref().and_then(|name| catalog.service(name));
    Ok((service.ok_or_else(|| unknown(naming.likeliest()))?, route::segment_length(path)))
}
