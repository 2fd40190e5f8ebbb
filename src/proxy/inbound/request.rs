//! One inbound call.

use std::rc::Rc;

use http::{HeaderName, HeaderValue, Method, Request, Response, Version, header::HOST};
use hyper::body::Incoming;

use super::{Grant, Peer};
use crate::{
    model::{Category, Outcome},
    observe::Passport,
    proxy::{
        body::Reply,
        call::Call,
        fault::Fault,
        handle::{Answered, forward},
    },
};

/// On an error: the app never got the call, so the caller's sidecar may send it elsewhere.
pub static UNSENT: HeaderName = HeaderName::from_static("x-outrigger-unsent");
static CLIENT_CERT: HeaderName = HeaderName::from_static("x-forwarded-client-cert");

pub async fn handle<E>(peer: Rc<Peer>, request: Request<Incoming>) -> Result<Response<Reply>, E> {
    let mut call = Call::new(request, peer.ip, &peer.patience);
    let mut passport =
        Passport::issue(&peer.worker.observers, &call.facts(), Some(&peer.id), call.started);
    let response = match serve(&peer, &mut call, &mut passport).await {
        Ok(mut response) => {
            // An app that relays the headers of its own calls must not speak for its sidecar.
            response.headers_mut().remove(&UNSENT);
            response
        }
        Err(fault) => {
            let is_unsent = fault.is_unsent()
                || (!call.was_sent.get()
                    && matches!(
                        fault.outcome(),
                        Outcome::Error(Category::ConnectFailed | Category::Overloaded)
                    ));
            let mut response = fault.respond(call.is_grpc);
            if is_unsent {
                response.headers_mut().insert(&UNSENT, HeaderValue::from_static("1"));
            }
            response
        }
    };
    Ok(Reply::observed(response, passport))
}

async fn serve(peer: &Rc<Peer>, call: &mut Call, passport: &mut Passport) -> Answered {
    let lane = call.facts().lane();
    if let Some(own) = &peer.worker.catalog.local().service {
        passport.routed(own, None, lane.as_ref());
    }
    let (target, grant) = Grant::ask(peer, Some((call.method.clone(), call.target.clone())))?;
    if !peer.review(call.started) {
        return Err(Fault::new(
            Category::Denied,
            &target,
            "this connection's certificate is out of date",
        )
        .unsent());
    } else if call.method == Method::CONNECT {
        return Err(Fault::bad_request(&target, "the inbound port takes no CONNECT"));
    }
    peer.patience.set(target.policy.idle_timeout, call.version == Version::HTTP_10);
    introduce(peer, call);
    if let Some(lane) = lane {
        peer.worker.catalog.trace_lanes.remember(&call.headers, lane, call.started);
    }
    call.grant = Some(grant.clone());
    tokio::select! {
        biased;
        answered = forward(&peer.worker, &target, call, passport, call.started) => answered,
        () = grant.revoked() => Err(Fault::new(Category::Denied, &target, "new rules refuse this call")),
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
        && let Ok(client) = peer.ip.to_string().try_into()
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
