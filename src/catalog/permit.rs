//! Admission: the rate limit, the circuit breaker and the bulkhead, in that order.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::Service;
use crate::{
    model::{Category, Outcome},
    resilience::{Circuit, Entry, Ticket},
};

/// Why a call was not admitted.
#[derive(Clone, Copy, Debug)]
pub struct Refusal {
    pub category: Category,
    pub retry_after: Option<Duration>,
}

impl Refusal {
    pub const NO_ROOM: Self = Self { category: Category::Overloaded, retry_after: None };
}

/// One call's place in its service. Dropping it gives the place up and counts the call, as
/// cancelled if it was never settled.
pub struct Permit {
    service: Arc<Service>,
    started: Instant,
    place: Place,
    /// Taken when the breaker is told the outcome.
    ticket: Option<Ticket>,
    latency: Option<Duration>,
    outcome: Outcome,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    None,
    Queued,
    Active,
}

impl Service {
    pub async fn admit(self: &Arc<Self>, now: Instant) -> Result<Permit, Refusal> {
        let mut permit = Permit {
            service: Arc::clone(self),
            started: now,
            place: Place::None,
            ticket: None,
            latency: None,
            outcome: Outcome::Cancelled,
        };
        let mut admitted = permit.enter(now);
        if permit.place == Place::Queued {
            admitted = Box::pin(permit.wait()).await;
        }
        match admitted {
            Ok(()) => Ok(permit),
            Err((category, retry_after)) => {
                permit.outcome = Outcome::Error(category);
                Err(Refusal { category, retry_after })
            }
        }
    }

    /// The most concurrent calls. With a limit for each instance, a call that is admitted always
    /// finds an instance with room, so one queue serves both limits.
    fn capacity(&self, now: Instant) -> u32 {
        let limits = &self.policy.limits;
        let Some(each) = limits.per_instance else { return limits.max_concurrent };
        let in_service = self.endpoints.iter().filter(|e| e.is_in_service(now)).count();
        let instances = if in_service == 0 { self.endpoints.len() } else { in_service };
        limits.max_concurrent.min(each.saturating_mul(instances as u32))
    }
}

type Admitted = Result<(), (Category, Option<Duration>)>;

impl Permit {
    fn enter(&mut self, now: Instant) -> Admitted {
        let (service, policy) = (&self.service, &self.service.policy);
        let capacity = service.capacity(now);
        let mut guards = service.state.guards.lock();
        if let Some(rule) = &policy.rate_limit {
            guards.bucket.take(rule, now).map_err(|wait| (Category::RateLimited, Some(wait)))?;
        }
        let ticket = guards.breaker.admit(&policy.breaker, now);
        self.ticket = Some(ticket.map_err(|wait| (Category::CircuitOpen, Some(wait)))?);
        if service.endpoints.is_empty() {
            return Err((Category::NoEndpoints, None));
        }
        self.place = match guards.bulkhead.enter(capacity, policy.limits.max_queued) {
            Entry::Admitted => Place::Active,
            Entry::Queued => Place::Queued,
            Entry::Refused => return Err((Category::Overloaded, None)),
        };
        guards.budget.note_call(now);
        Ok(())
    }

    async fn wait(&mut self) -> Admitted {
        let service = &self.service;
        let turn = async {
            loop {
                service.state.vacancy.notified().await;
                let capacity = service.capacity(Instant::now());
                let bulkhead = &mut service.state.guards.lock().bulkhead;
                if bulkhead.promote(capacity) {
                    // Several places may have come free under one notice.
                    if bulkhead.queued() > 0 && bulkhead.active() < capacity {
                        service.state.vacancy.notify_one();
                    }
                    return;
                }
            }
        };
        let waited = tokio::time::timeout(service.policy.limits.queue_timeout, turn).await;
        waited.map_err(|_| (Category::Overloaded, None))?;
        self.place = Place::Active;
        Ok(())
    }

    pub fn service(&self) -> &Arc<Service> {
        &self.service
    }

    /// The call has its response's headers, or its error.
    pub fn answer(&mut self, now: Instant) {
        self.latency.get_or_insert(now.saturating_duration_since(self.started));
    }

    /// Sets the outcome after all retries. The breaker hears the first; the metrics, the last.
    pub fn settle(&mut self, outcome: Outcome, now: Instant) {
        self.answer(now);
        self.outcome = outcome;
        self.tell_breaker(outcome.failed(), now);
    }

    /// Sets an outcome for which the service is not to blame.
    pub fn excuse(&mut self, outcome: Outcome) {
        self.outcome = outcome;
    }

    fn tell_breaker(&mut self, failed: Option<bool>, now: Instant) {
        let Some(ticket) = self.ticket.take() else { return };
        let (service, latency) = (&self.service, self.latency.unwrap_or_default());
        let rule = &service.policy.breaker;
        let changed =
            service.state.guards.lock().breaker.record(rule, ticket, failed, latency, now);
        match changed {
            Some(Circuit::Open) => tracing::warn!(service = %service.name, "the circuit opened"),
            Some(_) => tracing::info!(service = %service.name, "the circuit closed"),
            None => {}
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if self.ticket.is_some() {
            self.tell_breaker(None, Instant::now());
        }
        let latency = self.latency.unwrap_or_else(|| self.started.elapsed());
        self.service.metrics.record_call(self.outcome, latency);

        let state = &self.service.state;
        let bulkhead = &mut state.guards.lock().bulkhead;
        match self.place {
            Place::None => {}
            Place::Queued => bulkhead.leave_queue(),
            Place::Active => {
                bulkhead.leave();
                if bulkhead.queued() > 0 {
                    state.vacancy.notify_one();
                }
            }
        }
    }
}
