//! An instance's response, as far as its head.

use http::{HeaderValue, Response};
use hyper::body::Incoming;

use super::Link;
use crate::{
    catalog::{Endpoint, Target},
    model::{Category, GrpcStatus, Outcome},
    observe::Verdict,
    proxy::call::{Call, error},
    resilience::retry::Setback,
};

pub struct Answer {
    pub response: Response<Incoming>,
    pub link: Link,
    /// Set if it is a sidecar's word that its app never got the call.
    pub unsent: Option<Unsent>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Unsent {
    /// The app is sound, and has too much to do.
    Busy,
    Away,
}

impl Answer {
    pub(super) fn new(
        mut response: Response<Incoming>,
        link: Link,
        (target, endpoint): (&Target, &Endpoint),
        call: &Call,
    ) -> Self {
        let (headers, may_be_error) =
            (response.headers(), call.is_grpc || !response.status().is_success());
        // A sidecar removes the header where its app has only relayed it. Any other server may not.
        let is_true = |word: &HeaderValue| {
            endpoint.dial.is_mutual()
                || endpoint.is_inbound_port
                || *word == endpoint.dial.address.to_string()
        };
        let is_unsent = may_be_error
            && !target.policy.retry.only_unanswered
            && headers.get(&error::UNSENT).is_some_and(is_true);
        let unsent = is_unsent.then(|| match error::is_refusal_for_load(headers) {
            true => Unsent::Busy,
            false => Unsent::Away,
        });
        if unsent == Some(Unsent::Busy) {
            let cause = format!("{}: its app is busy", endpoint.instance.address);
            response.extensions_mut().insert(Verdict { category: Category::Overloaded, cause });
        }
        Self { response, link, unsent }
    }

    /// How the headers say that it went.
    pub fn outcome(&self, call: &Call) -> Outcome {
        match self.setback(call) {
            _ if self.unsent == Some(Unsent::Busy) => Outcome::Error(Category::Overloaded),
            Setback::Grpc(status) => status.outcome(),
            _ => Outcome::of_status(self.response.status()),
        }
    }

    /// The answer as a reason to try again, which for most answers it is not.
    pub fn setback(&self, call: &Call) -> Setback {
        let grpc = call.is_grpc.then(|| GrpcStatus::of(self.response.headers())).flatten();
        grpc.map_or(Setback::Status(self.response.status()), Setback::Grpc)
    }
}
