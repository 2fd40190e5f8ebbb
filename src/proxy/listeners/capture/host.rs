//! The service that a captured request's host names.

use std::sync::Arc;

use crate::{
    catalog::{Catalog, Service},
    model::BackEnd,
};

/// `port` is the one that the request was sent to.
pub async fn service(catalog: &Catalog, host: &str, port: u16) -> Option<Arc<Service>> {
    let host = host.trim_end_matches('.');
    // `orders.shop.svc.cluster.local` is `orders.shop`.
    let name = host
        .split_once(".svc")
        .filter(|(name, rest)| name.contains('.') && matches!(rest.as_bytes(), [] | [b'.', ..]));
    let name = name.map_or(host, |(name, _)| name);
    if !catalog.is_ready() {
        Box::pin(catalog.wait_for(name)).await;
    }
    let snapshot = catalog.snapshot().clone();
    let own = catalog.local().namespace.as_ref().map(|namespace| format!("{name}.{namespace}"));
    let name = match own.as_deref().filter(|own| snapshot.can_be_named(own)) {
        Some(own) if !Box::pin(is_part_of(catalog, own, name)).await => own,
        _ => name,
    };
    // A slice does not say which of its Service's ports leads to which of the pods'.
    match snapshot.has_several_ports(name) && port != 80 {
        _ if snapshot.rules.hides(name) => None,
        true => catalog.service(&format!("{name}:{port}")),
        false => catalog.service(name),
    }
}

/// To a pod, `orders` is its own namespace's. The bare name will do only where it is that Service's,
/// with whatever other registries add.
async fn is_part_of(catalog: &Catalog, qualified: &str, bare: &str) -> bool {
    let (Some(own), Some(whole)) = (catalog.loaded(qualified).await, catalog.loaded(bare).await)
    else {
        return false;
    };
    let mut all = whole.spec.instances.iter();
    match own.spec.instances.first() {
        Some(first) => all.any(|one| one.is_at(&first.address)),
        None => all.all(|one| one.back_end != Some(BackEnd::Kubernetes)),
    }
}
