//! A dry run: the real naming, routing, filters, admission and pick, on a copy of the target's state.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant, SystemTime},
};

use http::{Request, uri::PathAndQuery};
use serde_json::{Value, json};

use super::{
    filters::Filters,
    naming::{self, Called},
};
use crate::{
    catalog::{Catalog, Refusal, Resolved, view},
    observe::Wait,
    proxy::call::{Call, CallError, Caller},
    resilience::Circuit,
    route::{self, Facts},
    rules::Route,
};

const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// For a request from this host to the listener on `own_port`.
pub async fn explain(catalog: &Catalog, own_port: u16, request: Request<()>) -> Value {
    catalog.until_ready().await;
    let Called { service: called, prefix_length: prefix, alias, .. } =
        match naming::find(catalog, (CLIENT, own_port), &request, false).await {
            Ok(named) => named,
            Err(unknown) => {
                let error = CallError::unknown_name(
                    &unknown.name,
                    unknown.for_a_proxy,
                    &catalog.snapshot(),
                );
                return json!({"error": error.to_json()});
            }
        };
    let whole = request.uri().path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
    let rest = route::with_path(&whole.path()[prefix..], &whole).unwrap_or(whole);
    let (method, headers, authority) =
        (request.method(), request.headers(), request.uri().authority());
    let facts = Facts { method, target: &rest, headers, authority, client: CLIENT };
    let Resolved { target, lane, route, .. } =
        catalog.decide(&called, alias.as_deref(), &facts).await;
    let listed = alias.as_ref().map_or(&called.spec.routes, |alias| &alias.routes);
    let (routes, position) = (routes(catalog, listed, &facts, route), route.map(|(at, _)| at));

    let now = Instant::now();
    let target = target.or_restarted(now).rehearsal();
    let mut call = Call::from_parts(
        request.into_parts().0,
        None,
        &Caller::new(CLIENT, own_port, false).into(),
    );
    call.strip_prefix(prefix);
    call.read_rate_key(&target.policy);
    let filtered = Filters::of(&target, &call).dry_run(&mut call);
    let responds =
        filtered.as_ref().and_then(|answer| Some(answer.as_ref().ok()?.status().as_u16()));
    let mut permit = target.permit(call.subject(None), now);
    let circuit = permit.circuit(now);
    let admitted = permit.advance(now).and_then(|wait| match circuit {
        // The call may be let through as a trial, but those like it are not.
        Circuit::Open => Err(Refusal::CircuitOpen(Duration::ZERO)),
        _ => Ok(wait),
    });
    let wait =
        if target.would_wait(now) { Some(Wait::Instance) } else { admitted.unwrap_or_default() };
    let refusal =
        admitted.err().map(|why| CallError::refused(&permit, why)).filter(|_| filtered.is_none());
    let (replaced, error) = match refusal {
        Some(error) if target.policy.fallback_for(error.outcome()).is_some() => (Some(error), None),
        refusal => (None, refusal.or(filtered.and_then(Result::err))),
    };
    let answering = catalog.service(target.name.as_str()).unwrap_or(called.clone());
    json!({
        "called": called.spec.name.as_str(),
        "service": target.name.as_str(),
        "path": rest.as_str(),
        "lane": lane.as_ref().map(|lane| lane.as_str()),
        "route": position.map(|position| &*listed[position].label),
        "routes": routes,
        "operation": permit.operation(),
        "circuit": circuit,
        "wait": wait.map(|reason| reason.as_str()),
        "adaptive_limit": target.adaptive_limit(now),
        "policy": view::policy(catalog, &called.spec.name, (alias.as_ref().map(|alias| alias.position), route), &target.name),
        "instances": view::candidates(&answering, &permit),
        "responds": responds,
        "fallback_for": replaced.as_ref().map(CallError::to_json),
        "error": error.as_ref().map(CallError::to_json),
    })
}

/// Those that were looked at, and what came of each.
fn routes(
    catalog: &Catalog,
    listed: &[Route],
    facts: &Facts<'_>,
    taken: Option<(usize, usize)>,
) -> Vec<Value> {
    let looked_at =
        listed.iter().enumerate().take(taken.map_or(usize::MAX, |(position, _)| position + 1));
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
