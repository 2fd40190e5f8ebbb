//! Finding the instance for a plain call: the app where the call belongs to it, or else a sibling.

use std::{cell::Cell, sync::Arc, time::Instant};

use http::header::SET_COOKIE;

use super::app::App;
use crate::{
    catalog::{Availability, Resolved, Service, Siblings},
    model::{Category, Lane, Outcome},
    observe::{Handover, Passport},
    proxy::{
        attempts::for_instance,
        call::{Answered, Call, CallError, IfAway},
        pipeline::forward,
    },
    resilience::{Unreached, retry},
};

const BUSY: Outcome = Outcome::Error(Category::Overloaded);
const AWAY: Outcome = Outcome::Error(Category::NoEndpoints);

pub struct Placement<'a> {
    pub app: &'a App<'a>,
    pub siblings: Arc<Siblings>,
    /// Whether the caller's own sidecar has chosen this instance.
    pub is_routed: bool,
}

impl Placement<'_> {
    /// Most calls need no routes, and the app serves them. What the others need is boxed.
    pub async fn serve(
        mut self,
        call: &mut Call,
        passport: &mut Passport,
        (lane, availability): (Option<&Lane>, Availability),
        now: Instant,
    ) -> Answered {
        let service = &self.siblings.with_app;
        let is_ours = self.is_routed
            || (lane.is_none() && service.is_unrouted() && self.siblings.has_app(service.whole()));
        let mut failure = None;
        if is_ours && availability == Availability::Serving {
            match self.app.serve(call, passport, now).await {
                Err(error) if self.is_apps_death(call, &error) => failure = Some(error),
                answered => return answered,
            }
        }
        Box::pin(self.search(call, passport, failure)).await
    }

    /// While nobody takes the call, it waits. A sibling whose app drains is then asked to serve it.
    async fn search(
        &mut self,
        call: &mut Call,
        passport: &mut Passport,
        failure: Option<CallError>,
    ) -> Answered {
        let first = self.round(call, passport, failure, IfAway::Refuse).await;
        call.is_waiting = true;
        let (app, deadline) = (self.app, call.deadline);
        let (catalog, may_go_on) = (&app.peer.worker.catalog, Cell::new(call.is_replayable()));
        let cause_in =
            |answered: &Answered| answered.as_ref().err()?.unreached().filter(|_| may_go_on.get());
        let ends_within = |pause| deadline.is_some_and(|at| Instant::now() + pause >= at);
        let again = async |_: &_, passport: &mut Passport| {
            if let Some(siblings) = &catalog.snapshot().siblings {
                self.siblings = Arc::clone(siblings);
            }
            // Apps may get the call in two rounds at most, since it may be what breaks them.
            let was_sent = call.was_sent.take();
            let answered = self.round(call, passport, None, IfAway::Serve).await;
            may_go_on.set(call.is_replayable() && !(was_sent && call.was_sent.get()));
            call.was_sent.update(|is_sent| is_sent || was_sent);
            answered
        };
        for_instance(catalog, app.target, ends_within, passport, first, cause_in, again).await
    }

    /// Tries each place once. `failure` is the app's, if it has had its try.
    async fn round(
        &self,
        call: &mut Call,
        passport: &mut Passport,
        mut failure: Option<CallError>,
        if_away: IfAway,
    ) -> Answered {
        let (siblings, local) = (&*self.siblings, &self.app.peer.port.app);

        // The app, if it is in service and the call belongs to it.
        let (cause, elsewhere) = match local.availability() {
            Availability::Away(cause) | Availability::Gone(cause) => (cause, None),
            Availability::Serving if failure.is_some() => (Handover::Dead, None),
            Availability::Serving => {
                let resolved = self.decide(&siblings.with_app, call).await;
                if self.is_routed || siblings.has_app(&resolved.target) {
                    match self.to_app(resolved, call, passport).await {
                        Err(error) if self.is_apps_death(call, &error) => failure = Some(error),
                        answered => return answered,
                    }
                    (Handover::Dead, None)
                } else {
                    let lane = resolved.target.endpoints.first().map(|one| one.instance.lane());
                    let is_lane = lane.is_some_and(|lane| lane != siblings.app().lane());
                    (if is_lane { Handover::Lane } else { Handover::Route }, Some(resolved))
                }
            }
        };

        // A sibling.
        let belongs_elsewhere = elsewhere.is_some();
        let resolved = match elsewhere {
            Some(resolved) => resolved,
            None => self.decide(&siblings.others, call).await,
        };
        let has_sibling = resolved.target.dead_end.is_none();
        let error = match self.to_sibling(resolved, call, passport, (cause, if_away)).await {
            Err(error) if self.may_move(call, &error) => error,
            answered => return answered,
        };
        // A call that only left the app's queue has not had its try.
        if let Some(failure) = failure.filter(|failure| failure.outcome() != AWAY) {
            return Err(if has_sibling { error } else { failure });
        }

        // The app after all, if the routes would choose it were it the only instance.
        let resolved = self.decide(&siblings.app_alone, call).await;
        let may_serve = (self.is_routed || resolved.target.dead_end.is_none())
            && !(belongs_elsewhere && error.outcome() == BUSY)
            && !matches!(local.availability(), Availability::Gone(_));
        if !may_serve {
            return Err(error);
        }
        local.set_relieved(false);
        match self.to_app(resolved, call, passport).await {
            // The sibling is there, and to wait would only add to its load.
            Err(own) if error.outcome() == BUSY && self.may_move(call, &own) => Err(error),
            answered => answered,
        }
    }

    async fn decide(&self, service: &Arc<Service>, call: &Call) -> Resolved {
        self.app.peer.worker.catalog.decide_inbound(service, &call.facts()).await
    }

    async fn to_app(
        &self,
        resolved: Resolved,
        call: &mut Call,
        passport: &mut Passport,
    ) -> Answered {
        if self.is_routed {
            return self.app.serve(call, passport, Instant::now()).await;
        }
        self.follow(&resolved, call, passport);
        with_cookie(self.app.serve(call, passport, Instant::now()).await, resolved)
    }

    async fn to_sibling(
        &self,
        resolved: Resolved,
        call: &mut Call,
        passport: &mut Passport,
        (cause, if_away): (Handover, IfAway),
    ) -> Answered {
        let (peer, target) = (self.app.peer, &resolved.target);
        if let Some((category, cause)) = &target.dead_end {
            let may_fill = target.lets_calls_wait() || !peer.worker.catalog.is_ready();
            let error = CallError::new(*category, target, cause);
            return Err(error.with_unreached(may_fill.then_some(Unreached::Away)));
        }
        self.follow(&resolved, call, passport);
        call.handover = Some(if_away);
        let answered = forward(&peer.worker, target, call, passport, Instant::now()).await;
        call.handover = None;
        if answered.as_ref().err().is_none_or(|error| !self.may_move(call, error)) {
            target.metrics.count_handover(cause);
            passport.handed_over(cause);
        }
        if answered.is_ok() {
            self.app.target.end_outage();
            // Only a call that would have been the app's shows that it can be spared.
            if (cause, if_away) == (Handover::Draining, IfAway::Refuse) {
                let usual = self.decide(&self.siblings.with_app, call).await.target;
                if self.is_routed || self.siblings.has_app(&usual) {
                    peer.port.app.set_relieved(true);
                }
            }
        }
        with_cookie(answered, resolved)
    }

    fn follow(&self, resolved: &Resolved, call: &mut Call, passport: &mut Passport) {
        let routes = &self.siblings.others.spec.routes;
        let label = resolved.route.map(|(position, _)| &routes[position].label);
        passport.routed(&resolved.target.name, label, resolved.lane.as_ref());
        call.mark(resolved.lane.as_ref(), &resolved.target.policy);
    }

    /// A busy app is not dead: its siblings are as busy, and its caller should hear so at once.
    fn is_apps_death(&self, call: &Call, error: &CallError) -> bool {
        error.outcome() != BUSY && self.may_move(call, error)
    }

    /// Whether the call may go to another place after this error, by the rules of retries.
    fn may_move(&self, call: &Call, error: &CallError) -> bool {
        let rule = &self.siblings.others.spec.policy.retry;
        let may_repeat = || rule.attempts > 1 && retry::is_idempotent(rule, &call.method);
        error.is_local() && call.is_replayable() && (!call.was_sent.get() || may_repeat())
    }
}

fn with_cookie(mut answered: Answered, resolved: Resolved) -> Answered {
    if let (Ok(response), Some(cookie)) = (&mut answered, resolved.cookie) {
        response.headers_mut().append(SET_COOKIE, cookie);
    }
    answered
}
