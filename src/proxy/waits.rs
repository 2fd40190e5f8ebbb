//! Where a call waits: for an instance to come back, for a place, or for the service's capacity.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};

use super::{deadlines::Deadlines, fault::Fault};
use crate::{
    backoff,
    catalog::{Catalog, Permit, Refusal, Subject, Target},
    model::Category,
    observe::{Passport, Stage, Wait},
    resilience::Unreached,
};

/// The longest pause between a waiting call's tries.
const PAUSE: Duration = Duration::from_millis(150);
/// How often a held call sees to it that time does its work, in case no other call does.
const TICK: Duration = Duration::from_millis(50);

/// Admits a call that began at `now`. Returns its permit, whose target may be newer, and the time.
/// CONNECT and TCP tunnels have no `deadlines`.
pub async fn admit(
    catalog: &Catalog,
    target: &Arc<Target>,
    subject: Subject<'_>,
    deadlines: Option<&Deadlines<'_>>,
    passport: &mut Passport,
    mut now: Instant,
) -> Result<(Permit, Instant), Fault> {
    let target = target.or_restarted(now);
    let mut permit = target.permit(subject, now);
    if target.dead_end.is_some() {
        let is_empty = |target: &Arc<Target>| {
            matches!(target.dead_end, Some((Category::NoEndpoints, _))).then_some(Unreached::Away)
        };
        let take = async |target: &Arc<Target>, _: &mut Passport| Arc::clone(target);
        let first = Arc::clone(target);
        let filled = for_instance(catalog, target, deadlines, passport, first, is_empty, take);
        permit.retarget(&Box::pin(filled).await);
        now = Instant::now();
    }
    permit.enter(now).map_err(|refusal| Fault::refused(&permit, refusal))?;
    if permit.is_queued() {
        let _waiting = (target.metrics.begin_wait(Wait::Limit), passport.begin_wait(Wait::Limit));
        let waited = Box::pin(permit.wait_in_queue()).await;
        waited.map_err(|refusal| Fault::refused(&permit, refusal))?;
        now = Instant::now();
    }
    permit.depart(now);
    if permit.turn().is_some() {
        let _waiting =
            (target.metrics.begin_wait(Wait::Capacity), passport.begin_wait(Wait::Capacity));
        let waited = Box::pin(for_capacity(&mut permit, deadlines)).await;
        waited.map_err(|refusal| Fault::refused(&permit, refusal))?;
        now = Instant::now();
    }
    passport.reach(Stage::Admitted);
    Ok((permit, now))
}

async fn for_capacity(
    permit: &mut Permit,
    deadlines: Option<&Deadlines<'_>>,
) -> Result<(), Refusal> {
    while let Some(turn) = permit.turn() {
        let (slot, now) = (timeout(TICK, &mut turn.slot).await, Instant::now());
        match slot {
            Ok(slot) => return permit.take_turn(slot.ok(), now),
            Err(_) if deadlines.is_some_and(|own| own.ends_within(Duration::ZERO, now)) => {
                return Err(permit.refuse(Refusal::OverCapacity));
            }
            Err(_) => permit.target().advance_limiter(now),
        }
    }
    Ok(())
}

/// While `result` says that no instance was reached, and the wait allows, gets a new one from
/// `try_again`. That is given the target with the instances that are known by then.
pub async fn for_instance<T>(
    catalog: &Catalog,
    target: &Arc<Target>,
    deadlines: Option<&Deadlines<'_>>,
    passport: &mut Passport,
    mut result: T,
    cause_in: impl Fn(&T) -> Option<Unreached>,
    mut try_again: impl AsyncFnMut(&Arc<Target>, &mut Passport) -> T,
) -> T {
    let Some(wait) = cause_in(&result).and_then(|cause| target.begin_wait(cause, Instant::now()))
    else {
        return result;
    };
    let mut waiting = passport.begin_wait(Wait::Instance);
    let mut target = Arc::clone(target);
    for tries in 0.. {
        let pause = backoff::jittered(PAUSE / 4, PAUSE, tries);
        if deadlines.is_some_and(|own| own.ends_within(pause, Instant::now())) {
            break;
        }
        sleep(pause).await;
        target = catalog.renewed(&target);
        if target.dead_end.is_none() {
            result = try_again(&target, waiting.passport()).await;
        }
        if !cause_in(&result).is_some_and(|cause| wait.goes_on(cause, Instant::now())) {
            break;
        }
    }
    result
}
