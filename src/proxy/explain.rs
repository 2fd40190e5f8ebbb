//! What the proxy would do with a request, by the code that decides it, without sending anything.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
    time::{Instant, SystemTime},
};

use http::{Request, uri::PathAndQuery};
use serde_json::{Value, json};

use super::{fault::Fault, naming};
use crate::{
    catalog::{Catalog, Resolved, Service, Subject, view},
    model::Category,
    resilience::Circuit,
    route::{self, Facts},
};

const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// For a request from this host to the listener on `own_port`.
pub async fn explain(catalog: &Catalog, own_port: u16, request: &Request<()>) -> Value {
    catalog.until_ready().await;
    let (called, prefix) = match naming::find_now(catalog, (CLIENT, own_port), request, false) {
        Ok(named) => named,
        Err(unknown) => {
            let fault =
                Fault::unknown_name(&unknown.name, unknown.for_a_proxy, &catalog.snapshot());
            return json!({"error": fault.to_json()});
        }
    };
    let whole = request.uri().path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
    let rest = route::with_path(&whole.path()[prefix..], &whole).unwrap_or(whole);
    let (method, headers, authority) =
        (request.method(), request.headers(), request.uri().authority());
    let facts = Facts { method, target: &rest, headers, authority, client: CLIENT };
    let Resolved { target, lane, route, .. } = catalog.decide(&called, &facts).await;
    let target = Arc::clone(target.or_restarted(Instant::now()));

    let answering = catalog.service(target.name.as_str()).unwrap_or(called.clone());
    let subject =
        Subject { method, path: rest.path(), query: rest.query(), key: None, is_tunnel: false };
    let view::Prospect { operation, circuit, wait, limit } =
        view::prospect(&target, subject, Instant::now());
    let injection = target.policy.filters.as_ref().and_then(|filters| filters.fault.status);
    let refusal = match (injection, &target.dead_end) {
        (Some((status, chance)), _) if chance >= 1.0 => Some(Fault::injected(&target, status)),
        (_, Some((category, cause))) => Some(Fault::new(*category, &target, cause)),
        _ => (circuit == Circuit::Open).then(|| {
            let whose = if target.policy.breaker.is_for_service() {
                "its circuit".into()
            } else {
                format!("the circuit of {operation}")
            };
            Fault::new(Category::CircuitOpen, &target, format!("{whose} is open"))
        }),
    };
    let has_fallback = |fault: &Fault| target.policy.fallback_for(fault.outcome()).is_some();
    let (replaced, error) =
        if refusal.as_ref().is_some_and(has_fallback) { (refusal, None) } else { (None, refusal) };
    json!({
        "called": called.spec.name.as_str(),
        "service": target.name.as_str(),
        "path": rest.as_str(),
        "lane": lane.as_ref().map(|lane| lane.as_str()),
        "route": route.map(|(position, _)| &*called.spec.routes[position].label),
        "routes": routes(catalog, &called, &facts, route),
        "operation": operation,
        "circuit": circuit,
        "wait": wait.map(|reason| reason.as_str()),
        "adaptive_limit": limit,
        "policy": view::policy(catalog, &called.spec.name, route.map(|(position, _)| position), &target.name),
        "instances": view::candidates(&answering, &target),
        "fallback_for": replaced.as_ref().map(Fault::to_json),
        "error": error.as_ref().map(Fault::to_json),
    })
}

/// Those that were looked at, and what came of each.
fn routes(
    catalog: &Catalog,
    service: &Service,
    facts: &Facts<'_>,
    taken: Option<(usize, usize)>,
) -> Vec<Value> {
    let looked_at = service
        .spec
        .routes
        .iter()
        .enumerate()
        .take(taken.map_or(usize::MAX, |(position, _)| position + 1));
    let shown = looked_at.map(|(position, route)| {
        let unmet =
            route::unmet(&route.matching, facts, catalog.local().service.as_ref(), SystemTime::now);
        let Some((_, drawn)) = taken.filter(|(own, _)| *own == position) else {
            let why = unmet.map_or("it has no instance for this call".into(), |key| {
                format!("match.{key} does not hold")
            });
            return json!({"name": &*route.label, "skipped": why});
        };
        let total: f64 = route.destinations.iter().map(|share| f64::from(share.weight)).sum();
        let shares = route.destinations.iter().enumerate().map(|(number, share)| {
            json!({
                "percent": (f64::from(share.weight) / total * 1e4).round() / 100.0,
                "service": share.service.as_ref().map(|name| name.as_str()),
                "subset": share.subset.masked(),
                "lane": share.lane.as_ref().map(|lane| lane.as_str()),
                "drawn": number == drawn,
            })
        });
        json!({"name": &*route.label, "shares": shares.collect::<Vec<_>>()})
    });
    shown.collect()
}
