//! Giving a failed call its service's fallback.

use std::{sync::Arc, time::Instant};

use http::HeaderValue;

use super::{Worker, forward};
use crate::{
    catalog::Target,
    model::{GrpcStatus, Outcome},
    observe::{Event, Passport, Verdict},
    proxy::call::{Answered, Call, Reply},
    resilience::retry,
    rules::Substitute,
};

/// The fallback's response, or `answered` where the fallback does not apply or fails too.
pub async fn run(
    worker: &Worker,
    target: &Arc<Target>,
    call: &Call,
    passport: &mut Passport,
    answered: Answered,
) -> Answered {
    let outcome = match &answered {
        Ok(response) if let Some(Verdict { category, .. }) = response.extensions().get() => {
            Outcome::Error(*category)
        }
        Ok(response) => match GrpcStatus::of(response.headers()).filter(|_| call.is_grpc) {
            Some(status) => status.outcome(),
            None => Outcome::of_status(response.status()),
        },
        Err(error) => error.outcome(),
    };
    let Some(fallback) = target.policy.fallback_for(outcome) else { return answered };

    let substitute = match &fallback.substitute {
        // A gRPC client could not read a fixed reply, and would lose the real error to it.
        Substitute::Reply(_) if call.is_grpc => None,
        Substitute::Reply(reply) => Some(reply.to_response().map(Reply::fixed)),
        Substitute::Service(name) => {
            let is_safe =
                !call.was_sent.get() || retry::is_idempotent(&target.policy.retry, &call.method);
            // The other service's own fallback is not followed, so there can be no loop.
            match worker.catalog.resolve_directly(name, &call.facts()).await {
                Some(other) if is_safe && call.is_replayable() && other.name != target.name => {
                    call.read_rate_key(&other.policy);
                    forward(worker, &other, call, passport, Instant::now()).await.ok()
                }
                _ => None,
            }
        }
    };
    let Some(mut response) = substitute else { return answered };
    target.metrics.count(Event::Fallback);
    response
        .headers_mut()
        .insert("x-outrigger-fallback", HeaderValue::from_static(outcome.as_str()));
    Ok(response)
}
