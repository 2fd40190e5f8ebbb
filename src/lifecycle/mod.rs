//! The local app: its health becomes its status, its status goes to the registry, and a stop
//! takes it out of service before anything closes.

mod advertise;
mod presence;
mod signals;

use std::time::Duration;

pub use advertise::advertised;
pub use presence::stay_registered;
pub use signals::Signals;
use tokio::{
    sync::watch,
    time::{MissedTickBehavior, interval},
};
use tokio_util::sync::CancellationToken;

use crate::{
    health::{Probe, Streak},
    model::{Stamped, Status, unix_millis},
};

const FAILURES_FOR_DOWN: u32 = 2;
/// So that a short interval does not fail an app that is merely busy.
const LEAST_PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// Keeps `status` true to the app's health, and sets it DOWN for good once `draining` is cancelled.
pub async fn watch_app(
    probe: Probe,
    every: Duration,
    status: watch::Sender<Stamped>,
    draining: CancellationToken,
) {
    let set = |new| {
        metrics::gauge!("outrigger_app_up").set(u8::from(new == Status::Up));
        status.send_if_modified(|old| {
            let is_change = old.status != new;
            if is_change {
                *old = Stamped { status: new, at: unix_millis().max(old.at + 1) };
            }
            is_change
        })
    };
    set(Status::Starting);
    let checks = async {
        let (mut ticks, mut streak) = (interval(every), Streak::default());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let result = probe.run(every.max(LEAST_PROBE_TIMEOUT)).await;
            let (in_a_row, current) = (streak.extend(result.is_ok()), status.borrow().status);
            match result {
                Ok(()) if set(Status::Up) => tracing::info!("the app is UP"),
                Err(cause) if current == Status::Starting && in_a_row == 1 => {
                    tracing::info!(cause, "the app is STARTING until its health check passes");
                }
                Err(cause) if current == Status::Up && in_a_row >= FAILURES_FOR_DOWN => {
                    set(Status::Down);
                    tracing::warn!(cause, "the app is DOWN");
                }
                _ => {}
            }
        }
    };
    draining.run_until_cancelled(checks).await;
    set(Status::Down);
    // The sender stays, since its receivers take its end for the end of the app.
    status.closed().await;
}
