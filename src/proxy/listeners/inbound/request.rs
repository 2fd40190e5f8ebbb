//! One inbound call.

use std::rc::Rc;

use http::{HeaderName, HeaderValue, Request, Response, Version, header::HOST};
use hyper::body::Incoming;

use super::{access::Access, peer::Peer};
use crate::{
    model::{Category, Outcome},
    observe::Passport,
    proxy::{
        call::{Answered, Call, CallError, Caller, Reply, error::UNSENT},
        pipeline::forward,
        server::Handler,
    },
};

static CLIENT_CERT: HeaderName = HeaderName::from_static("x-forwarded-client-cert");

impl Handler for Peer {
    fn caller(&self) -> &Caller {
        &self.caller
    }

    async fn handle(self: &Rc<Self>, request: Request<Incoming>) -> Response<Reply> {
        let mut call = Call::new(request, &self.caller);
        let mut passport =
            Passport::issue(&self.worker.observers, &call.facts(), Some(&self.id), call.started);
        let response = match serve(self, &mut call, &mut passport).await {
            Ok(mut response) => {
                // An app that relays the headers of its own calls must not speak for its sidecar.
                response.headers_mut().remove(&UNSENT);
                response
            }
            Err(error) => {
                let is_unsent = error.is_unsent()
                    || (!call.was_sent.get()
                        && matches!(
                            error.outcome(),
                            Outcome::Error(Category::ConnectFailed | Category::Overloaded)
                        ));
                let mut response = error.respond(call.is_grpc);
                if is_unsent {
                    response.headers_mut().insert(&UNSENT, HeaderValue::from_static("1"));
                }
                response
            }
        };
        Reply::observed(response, passport)
    }
}

async fn serve(peer: &Rc<Peer>, call: &mut Call, passport: &mut Passport) -> Answered {
    let lane = call.facts().lane();
    if let Some(own) = &peer.worker.catalog.local().service {
        passport.routed(own, None, lane.as_ref());
    }
    let (target, access) = Access::ask(peer, Some((call.method.clone(), call.target.clone())))?;
    let refuse = |category, cause| {
        target.metrics.calls.record(Outcome::Error(category), call.started.elapsed());
        CallError::new(category, &target, cause)
    };
    if !peer.review(call.started) {
        return Err(
            refuse(Category::Denied, "this connection's certificate is out of date").unsent()
        );
    } else if call.is_connect() {
        return Err(refuse(Category::BadRequest, "the inbound port takes no CONNECT"));
    }
    peer.caller.idle.set(target.policy.idle_timeout, call.version == Version::HTTP_10);
    introduce(peer, call);
    if let Some(lane) = lane {
        peer.worker.catalog.trace_lanes.remember(&call.headers, lane, call.started);
    }
    call.grant = Some(access.clone());
    tokio::select! {
        biased;
        answered = forward(&peer.worker, &target, call, passport, call.started) => answered,
        () = access.until_refused() => Err(CallError::new(Category::Denied, &target, "new rules refuse this call")),
    }
}

/// Tells the app who calls, and leaves no way for the caller to say otherwise.
fn introduce(peer: &Peer, call: &mut Call) {
    // CGI and WSGI take `_` in a header's name for `-`.
    let is_lookalike = |name: &&HeaderName| {
        name.as_str().len() == CLIENT_CERT.as_str().len()
            && name.as_str().replace('_', "-") == CLIENT_CERT.as_str()
    };
    while let Some(name) = call.headers.keys().find(is_lookalike).cloned() {
        call.headers.remove(name);
    }
    call.headers
        .extend(peer.description.clone().map(|description| (CLIENT_CERT.clone(), description)));
    if peer.is_relayed
        && let Ok(client) = peer.caller.ip.to_string().try_into()
    {
        call.headers.append("x-forwarded-for", client);
    }
    if call.version == Version::HTTP_2
        && let Ok(host) = HeaderValue::from_str(call.facts().addressed_to())
    {
        call.headers.insert(HOST, host);
    }
    call.keeps_host = true;
}
