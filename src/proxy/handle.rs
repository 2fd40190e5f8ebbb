//! The life of a request: name, route, admit, attempt, answer.

use std::{sync::Arc, time::Instant};

use http::{HeaderValue, Method, Request, Response, StatusCode, Version, header};
use hyper::body::Incoming;

use super::{
    Worker, attempts,
    body::{Reply, Streamed},
    call::Call,
    collapse,
    connection::Caller,
    deadlines::Deadlines,
    fallback,
    fault::Fault,
    filters,
    naming::{self, Unknown},
    tunnel, waits,
};
use crate::{
    catalog::{Resolved, Service, Target},
    model::Outcome,
    observe::{Calls, Passport, outcome_of},
};

pub type Answered = Result<Response<Reply>, Fault>;

/// What only some calls need is boxed, because every open connection holds room for this future.
pub async fn handle(caller: &Caller, request: Request<Incoming>) -> Response<Reply> {
    let catalog = &caller.worker.catalog;
    let named = match &caller.bridge {
        None => naming::find(caller, &request).await,
        Some(bridge) => Box::pin(bridge.find(catalog, &request)).await,
    };
    if let Err(unknown) = &named {
        if let Some(pages) = caller.worker.pages.as_ref().filter(|_| unknown.is_page) {
            return pages.answer(request.uri()).await.map(Reply::fixed);
        } else if let Some(bridge) =
            caller.bridge.as_ref().filter(|bridge| bridge.leads_somewhere())
        {
            return Box::pin(bridge.answer(request)).await;
        }
    }
    let mut call = Call::new(request, caller.ip, &caller.patience);
    let mut passport = Passport::issue(&caller.worker.observers, &call.facts(), None, call.started);
    let response = match named {
        Ok((service, prefix_length)) => {
            call.strip_prefix(prefix_length);
            serve(caller, &service, &mut call, &mut passport).await
        }
        Err(Unknown { name, for_a_proxy, .. }) => {
            Fault::unknown_service(&name, for_a_proxy, &catalog.snapshot()).respond(call.is_grpc)
        }
    };
    Reply::observed(response, passport)
}

async fn serve(
    caller: &Caller,
    service: &Arc<Service>,
    call: &mut Call,
    passport: &mut Passport,
) -> Response<Reply> {
    let worker = &caller.worker;
    let Resolved { target, lane, cookie, route, .. } =
        worker.catalog.resolve(service, &call.facts()).await;
    let route = route.map(|(position, _)| position);
    passport.routed(
        &target.name,
        route.map(|position| &service.spec.routes[position].label),
        lane.as_ref(),
    );
    let mut on_route = route.map(|position| OnRoute {
        calls: &service.route_calls[position],
        started: call.started,
        outcome: Outcome::Cancelled,
    });
    call.mark(lane.as_ref(), &target.policy);
    caller.patience.set(target.policy.idle_timeout, call.version == Version::HTTP_10);

    let mut response = match &target.policy.filters {
        Some(rules) => Box::pin(filters::around(caller, &target, rules, call, passport)).await,
        None => dispatch(worker, &target, call, passport, call.started).await,
    };
    on_route.iter_mut().for_each(|counted| counted.outcome = outcome_of(&response));
    let headers = response.headers_mut();
    if let Some(cookie) = cookie {
        headers.append(header::SET_COOKIE, cookie);
    }
    // The rule came after this connection opened, and can only hold on the caller's next.
    let misses_case = target.policy.preserve_header_case && !caller.keeps_header_case;
    if misses_case && call.version == Version::HTTP_11 && call.upgrade.is_none() {
        headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// Counts a call under its route when it is dropped.
struct OnRoute<'a> {
    calls: &'a Calls,
    started: Instant,
    outcome: Outcome,
}

impl Drop for OnRoute<'_> {
    fn drop(&mut self) {
        self.calls.record(self.outcome, self.started.elapsed());
    }
}

/// Gets an answer from the target or its fallback. The timeout counts from `now`.
pub async fn dispatch(
    worker: &Worker,
    target: &Arc<Target>,
    call: &Call,
    passport: &mut Passport,
    now: Instant,
) -> Response<Reply> {
    let mut answered = if call.method == Method::CONNECT {
        Box::pin(tunnel::connect(worker, target, call, passport)).await
    } else if collapse::applies(target, call) {
        Box::pin(collapse::run(worker, target, call, passport)).await
    } else {
        forward(worker, target, call, passport, now).await
    };
    if target.policy.fallback.is_some() {
        answered = Box::pin(fallback::run(worker, target, call, passport, answered)).await;
    }
    answered.unwrap_or_else(|fault| fault.respond(call.is_grpc))
}

pub async fn forward(
    worker: &Worker,
    target: &Arc<Target>,
    call: &Call,
    passport: &mut Passport,
    now: Instant,
) -> Answered {
    let (key, cookie) = call.facts().balancer_key(&target.policy.balancer);
    let deadlines = Deadlines { call, policy: &target.policy, began: now };
    let subject = call.subject(key);
    let (mut permit, now) =
        waits::admit(&worker.catalog, target, subject, Some(&deadlines), passport, now).await?;
    let (answer, lease, now) = match attempts::run(worker, &permit, deadlines, passport, now).await
    {
        Ok(answered) => answered,
        Err(fault) => return Err(fault.settle(permit)),
    };
    lease.win(&mut permit, answer.outcome(call), call.last_sent(), now);

    let mut response = if answer.response.status() == StatusCode::SWITCHING_PROTOCOLS {
        tunnel::switch(worker, call, answer, lease, permit)
    } else {
        Streamed::respond(&worker.pool, call, answer, lease, permit, now)
    };
    if let Some(cookie) = cookie {
        response.headers_mut().append(header::SET_COOKIE, cookie);
    }
    Ok(response)
}
