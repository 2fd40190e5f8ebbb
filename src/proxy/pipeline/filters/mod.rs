//! What rules change in a call and its response. Each filter runs once, whatever the attempts.

mod cors;
mod edits;
mod gzip;
mod paths;

use std::{
    ops::ControlFlow::{self, Break, Continue},
    time::Instant,
};

use http::{Response, StatusCode, header::HOST};

use self::paths::Mount;
use crate::{
    catalog::Target,
    model::{Category, Outcome},
    observe::Verdict,
    proxy::call::{Answered, Call, CallError, Reply, Upload},
    rules::{self, HeaderEdits, Step},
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
    /// How many of the steps the request has passed. Only those see its response.
    passed: usize,
}

impl<'a> Filters<'a> {
    /// It reads the request as the caller sent it.
    pub fn of(target: &'a Target, call: &Call) -> Self {
        Self(target.policy.filters.as_deref().map(|rules| {
            let cors = rules.cors.as_ref().and_then(|rule| cors::Verdict::on(rule, call));
            let gzip = rules.gzip.as_ref().filter(|_| gzip::is_accepted(call));
            Box::new(Chain { target, rules, cors, gzip, mount: Mount::of(call), passed: 0 })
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
        let Break(answered) = chain.apply(call, fastrand::f64()) else {
            return Continue(Instant::now());
        };
        let outcome = match &answered {
            Ok(response) => Outcome::of_status(response.status()),
            Err(error) => error.outcome(),
        };
        chain.target.metrics.calls.record(outcome, call.started.elapsed());
        Break(answered)
    }

    /// The answer that the call would be sure to get from a filter.
    pub fn dry_run(self, call: &mut Call) -> Option<Answered> {
        let mut chain = self.0?;
        let preflight = chain.cors.as_ref().and_then(cors::Verdict::preflight);
        preflight.map(Ok).or_else(|| chain.apply(call, 1.0_f64.next_down()).break_value())
    }

    pub fn on_response(self, mut response: Response<Reply>) -> Response<Reply> {
        let Some(chain) = self.0 else { return response };
        let Chain { target, rules, cors, gzip, mount, passed } = *chain;
        // A `Location` that a step gives is the caller's already.
        if rules.rewrite_redirects && passed == rules.steps.len() {
            mount.redirect(target, response.headers_mut());
        }
        if let Some(cors) = cors {
            cors.stamp(response.headers_mut());
        }
        edits::headers(&rules.response_headers, response.headers_mut());
        for step in rules.steps[..passed].iter().rev() {
            match step {
                Step::ResponseHeaders(rule) => edits::headers(rule, response.headers_mut()),
                Step::SetStatus(status) if may_change_status(&response) => {
                    *response.status_mut() = *status
                }
                _ => {}
            }
        }
        match gzip {
            Some(rule) => gzip::compress(rule, response),
            None => response,
        }
    }
}

/// The sidecar's own errors keep theirs, and so does a response after which HTTP ends.
fn may_change_status(response: &Response<Reply>) -> bool {
    response.extensions().get::<Verdict>().is_none()
        && response.status() != StatusCode::SWITCHING_PROTOCOLS
}

impl Chain<'_> {
    /// A fault is injected if `lot` is below its chance.
    fn apply(&mut self, call: &mut Call, lot: f64) -> ControlFlow<Answered> {
        let rules = self.rules;
        if self.cors.as_ref().is_some_and(|cors| cors.refuses) {
            let error = self.error(Category::Denied, "this cross-origin request is not allowed");
            return Break(Err(error.hinting("see the `cors` rule")));
        }
        for step in &rules.steps {
            self.take(step, call)?;
            self.passed += 1;
        }
        let rewritten = self.mount.rewrite(&rules.rewrite, call);
        self.go_on_if(rewritten)?;
        if rules.forwarded_headers {
            self.mount.announce(call);
        }
        if rules.preserve_host {
            self.mount.preserve_host(call);
        }
        edit_request(&rules.request_headers, call);
        let Some((status, _)) = rules.fault.status.filter(|(_, chance)| lot < *chance) else {
            return Continue(());
        };
        Break(Err(self.error(Category::Injected, "a rule made this call fail").with_status(status)))
    }

    fn take(&mut self, step: &Step, call: &mut Call) -> ControlFlow<Answered> {
        match step {
            Step::Rewrite(rule) => {
                let rewritten = self.mount.rewrite_as_step(rule, call);
                self.go_on_if(rewritten)?;
            }
            Step::Query(rule) => {
                let edited = edits::query(rule, &call.target).map(|target| call.target = target);
                self.go_on_if(edited.ok_or("the query has grown too long"))?;
            }
            Step::RequestHeaders(rule) => edit_request(rule, call),
            Step::MaxRequestBytes(most) => {
                call.upload.iter().for_each(|upload| upload.cap(*most));
                if let Some(most) = call.upload.as_ref().and_then(Upload::exceeded_cap) {
                    return Break(Err(CallError::too_large(self.target, most)));
                }
            }
            Step::Respond { reply, keeps_query } => {
                let mut response = reply.to_response().map(Reply::fixed);
                if let Some(query) =
                    call.target.query().filter(|query| *keeps_query && !query.is_empty())
                {
                    edits::add_query_to_location(query, response.headers_mut());
                }
                return Break(Ok(response));
            }
            Step::Deny(reason) => {
                let error = self.error(Category::Denied, reason);
                return Break(Err(error.hinting("a `deny` among its filters refuses the call")));
            }
            Step::ResponseHeaders(_) | Step::SetStatus(_) => {}
        }
        Continue(())
    }

    fn go_on_if(&self, changed: Result<(), &str>) -> ControlFlow<Answered> {
        changed.map_or_else(|cause| Break(Err(self.error(Category::BadRequest, cause))), Continue)
    }

    fn error(&self, category: Category, cause: &str) -> CallError {
        CallError::new(category, self.target, cause)
    }
}

fn edit_request(rule: &HeaderEdits, call: &mut Call) {
    edits::headers(rule, &mut call.headers);
    call.keeps_host |= rule.set.iter().any(|(name, _)| name == HOST);
}
