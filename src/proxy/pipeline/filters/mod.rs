//! What rules change in a call and its response. Each filter runs once, whatever the attempts.

mod cors;
mod gzip;
mod paths;

use std::{
    ops::ControlFlow::{self, Break, Continue},
    time::Instant,
};

use http::{HeaderMap, Response, header::HOST};

use self::paths::Mount;
use crate::{
    catalog::Target,
    model::Category,
    proxy::call::{Answered, Call, CallError, Reply},
    rules::{self, HeaderEdits},
};

/// Empty, and free, for a target that has none.
pub struct Filters<'a>(Option<Box<Chain<'a>>>);

struct Chain<'a> {
    target: &'a Target,
    rules: &'a rules::Filters,
    cors: Option<cors::Verdict<'a>>,
    /// The rule, if the caller accepts gzip.
    gzip: Option<&'a rules::Gzip>,
    mount: Mount,
}

impl<'a> Filters<'a> {
    /// It reads the request as the caller sent it.
    pub fn of(target: &'a Target, call: &Call) -> Self {
        Self(target.policy.filters.as_deref().map(|rules| {
            let cors = rules.cors.as_ref().map(|rule| cors::Verdict::on(rule, call));
            let gzip = rules.gzip.as_ref().filter(|_| gzip::is_accepted(call));
            Box::new(Chain { target, rules, cors, gzip, mount: Mount::of(call) })
        }))
    }

    /// The answer, or else the time from which the call's timeout counts. Faults are injected here,
    /// before admission, so that the breaker and the instances' records stay true.
    pub async fn on_request(&mut self, call: &mut Call) -> ControlFlow<Answered, Instant> {
        let Some(chain) = &mut self.0 else { return Continue(call.started) };
        if let Some(response) = chain.cors.as_ref().and_then(cors::Verdict::preflight) {
            // It is complete as it is.
            self.0 = None;
            return Break(Ok(response));
        }
        if let Some((delay, _)) =
            chain.rules.fault.delay.filter(|(_, chance)| fastrand::f64() < *chance)
        {
            Box::pin(tokio::time::sleep(delay)).await;
        }
        let Err(error) = chain.apply(call, fastrand::f64()) else {
            return Continue(Instant::now());
        };
        chain.target.metrics.calls.record(error.outcome(), call.started.elapsed());
        Break(Err(error))
    }

    /// The error that the call would be sure to get.
    pub fn dry_run(self, call: &mut Call) -> Result<(), CallError> {
        self.0.map_or(Ok(()), |mut chain| chain.apply(call, 1.0_f64.next_down()))
    }

    pub fn on_response(self, mut response: Response<Reply>) -> Response<Reply> {
        let Some(chain) = self.0 else { return response };
        let Chain { target, rules, cors, gzip, mount } = *chain;
        if rules.rewrite_redirects {
            mount.redirect(target, response.headers_mut());
        }
        if let Some(cors) = cors {
            cors.stamp(response.headers_mut());
        }
        edit(&rules.response_headers, response.headers_mut());
        match gzip {
            Some(rule) => gzip::compress(rule, response),
            None => response,
        }
    }
}

impl Chain<'_> {
    /// A fault is injected if `lot` is below its chance.
    fn apply(&mut self, call: &mut Call, lot: f64) -> Result<(), CallError> {
        let Self { target, rules, mount, .. } = self;
        mount
            .rewrite(&rules.rewrite, call)
            .map_err(|cause| CallError::new(Category::BadRequest, target, cause))?;
        if rules.forwarded_headers {
            mount.announce(call);
        }
        edit(&rules.request_headers, &mut call.headers);
        call.keeps_host |= rules.request_headers.set.iter().any(|(name, _)| name == HOST);
        let injected = rules.fault.status.filter(|(_, chance)| lot < *chance);
        let error = || CallError::new(Category::Injected, target, "a rule made this call fail");
        injected.map_or(Ok(()), |(status, _)| Err(error().with_status(status)))
    }
}

fn edit(edits: &HeaderEdits, headers: &mut HeaderMap) {
    for name in &edits.remove {
        headers.remove(name);
    }
    for (name, value) in &edits.set {
        headers.insert(name, value.clone());
    }
    for (name, value) in &edits.add {
        headers.append(name, value.clone());
    }
}
