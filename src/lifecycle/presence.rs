//! Keeping a registry's record of the app true.

use std::{sync::Arc, time::Duration};

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    model::{Stamped, Status},
    registry::{self, Error, Register},
};

/// Publishes each status at once and renews the lease, until `leaving`; then cancels the lease.
pub async fn stay_registered(
    mut registry: impl Register,
    heartbeat: Duration,
    mut status: watch::Receiver<Stamped>,
    renew_now: Arc<Notify>,
    leaving: CancellationToken,
) {
    let mut backoff = registry::backoff(heartbeat);
    // What the registry is known to hold.
    let mut published = None;
    loop {
        let wanted = status.borrow_and_update().status;
        // `leaving` does not cut this short, or the cancel could overtake a registration.
        let result = tokio::select! {
            result = update(&mut registry, &mut published, wanted) => result,
            Ok(()) = status.changed() => continue,
        };
        let outcome = if result.is_ok() { "success" } else { "failure" };
        metrics::counter!("outrigger_registry_updates_total", "result" => outcome).increment(1);
        let wait = match result {
            Ok(()) => {
                backoff.succeed();
                heartbeat
            }
            Err(Error(error)) => {
                if !backoff.is_failing() {
                    tracing::warn!(error, "cannot register or renew; trying again");
                }
                backoff.fail()
            }
        };
        tokio::select! {
            biased;
            Ok(()) = status.changed() => {}
            () = leaving.cancelled() => break,
            () = renew_now.notified() => {}
            () = tokio::time::sleep(wait) => {}
        }
    }
    match registry.cancel().await {
        Ok(()) => tracing::info!("cancelled the lease"),
        Err(Error(error)) => tracing::warn!(error, "cannot cancel the lease; it will expire"),
    }
}

async fn update(
    registry: &mut impl Register,
    published: &mut Option<Status>,
    wanted: Status,
) -> Result<(), Error> {
    if *published == Some(wanted) {
        if registry.renew().await? {
            return Ok(());
        }
        tracing::warn!("the registry has forgotten this instance");
    }
    // Unknown from here until the answer, should this be dropped or fail.
    *published = None;
    registry.publish(wanted).await?;
    *published = Some(wanted);
    tracing::info!(status = %wanted, "registered");
    Ok(())
}
