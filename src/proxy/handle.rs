//! The life of a request: route, admit, attempt, answer.

use std::{rc::Rc, sync::Arc, time::Instant};

use http::{HeaderValue, Method, Request, Response, StatusCode, Version, header, uri::Scheme};
use hyper::body::Incoming;

use super::{
    Worker, attempts,
    body::{Reply, Streamed},
    call::Call,
    collapse,
    connection::Caller,
    fallback,
    fault::Fault,
    tunnel,
};
use crate::{
    catalog::{Catalog, Service},
    model::Address,
    observe::Passport,
    route::{self, Naming},
};

pub type Answered = Result<Response<Reply>, Fault>;

/// It never fails; `E` is whatever hyper wants. What only some calls need is boxed, because every
/// open connection holds room for this future.
pub async fn handle<E>(
    caller: Rc<Caller>,
    mut request: Request<Incoming>,
) -> Result<Response<Reply>, E> {
    let worker = &*caller.worker;
    if !worker.catalog.is_ready() {
        let naming = Naming::of(&request, caller.own_port);
        Box::pin(worker.catalog.wait_for(naming.likeliest())).await;
    }
    let routed = route(&worker.catalog, &mut request, caller.own_port);
    let mut passport = Passport::for_request(request.headers());
    let call = Call::new(request, caller.ip);

    let answered = match &routed {
        Ok(service) => {
            caller.patience.set(service.policy.idle_timeout);
            let answered = if call.method == Method::CONNECT {
                Box::pin(tunnel::connect(worker, service, &call, &mut passport)).await
            } else if collapse::applies(service, &call) {
                Box::pin(collapse::run(worker, service, &call, &mut passport)).await
            } else {
                forward(worker, service, &call, &mut passport, call.started).await
            };
            match &service.policy.fallback {
                Some(_) => {
                    Box::pin(fallback::run(worker, service, &call, &mut passport, answered)).await
                }
                None => answered,
            }
        }
        Err(fault) => Err(fault.clone()),
    };

    let mut response = answered.unwrap_or_else(|fault| fault.respond(call.is_grpc));
    passport.stamp(response.headers_mut(), call.started);
    // The rule came after this connection opened, and can only hold on the caller's next.
    let misses_case =
        !caller.keeps_header_case && routed.is_ok_and(|s| s.policy.preserve_header_case);
    if misses_case && call.version == Version::HTTP_11 && call.method != Method::CONNECT {
        let close = HeaderValue::from_static("close");
        response.headers_mut().entry(header::CONNECTION).or_insert(close);
    }
    Ok(response)
}

/// Finds the service that the request names, and takes the name out of its path if it is there.
fn route(
    catalog: &Catalog,
    request: &mut Request<Incoming>,
    own_port: u16,
) -> Result<Arc<Service>, Fault> {
    let naming = Naming::of(request, own_port);
    if let Some(service) = naming.host.as_deref().and_then(|host| catalog.service(host)) {
        return Ok(service);
    }
    if let Some(service) = naming.segment.as_deref().and_then(|name| catalog.service(name)) {
        *request.uri_mut() = route::without_first_segment(request.uri()).into();
        return Ok(service);
    }
    let external = naming.host.as_deref().filter(|_| naming.for_a_proxy).and_then(|host| {
        let secure = request.uri().scheme() == Some(&Scheme::HTTPS);
        let port = naming.port.unwrap_or(if secure { 443 } else { 80 });
        catalog.external(Address::new(host, port).ok()?, secure)
    });
    external.ok_or_else(|| {
        Fault::unknown_service(naming.likeliest(), naming.for_a_proxy, &catalog.snapshot())
    })
}

/// Sends the call to one service, whose timeout counts from `now`.
pub async fn forward(
    worker: &Worker,
    service: &Arc<Service>,
    call: &Call,
    passport: &mut Passport,
    now: Instant,
) -> Answered {
    let mut permit =
        service.admit(now).await.map_err(|refusal| Fault::refused(service, refusal))?;
    let (key, cookie) = call.hash_key(&service.policy);
    let (answer, lease, now) =
        match attempts::run(&worker.pool, service, call, key, passport, now).await {
            Ok(answered) => answered,
            Err(fault) => return Err(fault.settle(permit)),
        };
    permit.answer(now);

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
