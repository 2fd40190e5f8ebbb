//! Admission, and its waits: for an instance to be listed, for a place, or for the service's capacity.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::timeout;

use crate::{
    catalog::{Catalog, Permit, Refusal, Target},
    model::Category,
    observe::{Passport, Stage, Wait},
    proxy::{
        attempts::for_instance,
        call::{CallError, Deadlines},
    },
    resilience::Unreached,
};

/// How often a held call sees to it that time does its work, in case no other call does.
const TICK: Duration = Duration::from_millis(50);

/// Returns the call's permit, whose target may be newer, and the time.
pub async fn admit(
    catalog: &Catalog,
    target: &Arc<Target>,
    key: Option<u64>,
    deadlines: Deadlines<'_>,
    passport: &mut Passport,
) -> Result<(Permit, Instant), CallError> {
    let mut now = deadlines.began;
    let target = target.or_restarted(now);
    let mut permit = target.permit(deadlines.call.subject(key), now);
    if target.dead_end.is_some() {
        let is_empty = |target: &Arc<Target>| {
            matches!(target.dead_end, Some((Category::NoEndpoints, _))).then_some(Unreached::Away)
        };
        let take = async |target: &Arc<Target>, _: &mut Passport| Arc::clone(target);
        let first = Arc::clone(target);
        let ends_within = |pause| deadlines.ends_within(pause, Instant::now());
        let filled = for_instance(catalog, target, ends_within, passport, first, is_empty, take);
        permit.retarget(&Box::pin(filled).await);
        now = Instant::now();
    }
    while let Some(reason) = permit.advance(now).map_err(|why| CallError::refused(&permit, why))? {
        let _waiting = (target.metrics.begin_wait(reason), passport.begin_wait(reason));
        let waited = match reason {
            Wait::Limit => Box::pin(permit.wait_in_queue()).await,
            _ => Box::pin(for_capacity(&mut permit, deadlines)).await,
        };
        waited.map_err(|why| CallError::refused(&permit, why))?;
        now = Instant::now();
    }
    passport.reach(Stage::Admitted);
    Ok((permit, now))
}

async fn for_capacity(permit: &mut Permit, deadlines: Deadlines<'_>) -> Result<(), Refusal> {
    while let Some(turn) = permit.turn() {
        let (slot, now) = (timeout(TICK, &mut turn.slot).await, Instant::now());
        match slot {
            Ok(slot) => return permit.take_turn(slot.ok(), now),
            Err(_) if deadlines.ends_within(Duration::ZERO, now) => {
                return Err(permit.refuse(Refusal::OverCapacity));
            }
            Err(_) => permit.target().advance_limiter(now),
        }
    }
    Ok(())
}
