//! The local app: its health becomes its status, its status goes to the registry, and a stop
//! takes it out of service before anything closes.

mod advertise;
mod app_status;
mod heartbeat;
mod linger;
mod signals;
mod supervised;

use std::time::Duration;

pub use advertise::{Choice, Network, OwnAddress};
pub use app_status::{AppStatus, Facts};
pub use heartbeat::stay_registered;
pub use linger::Linger;
pub use signals::Signals;
pub use supervised::{Supervised, become_app};
use tokio::time::{MissedTickBehavior, interval};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    health::{Overlap, Probe, Streak},
    model::Status,
};

const FAILURES_FOR_DOWN: u32 = 2;
/// So many checks then follow this soon after each other.
const QUICK_CHECKS: (u32, Duration) = (6, Duration::from_millis(300));
/// So that a short interval does not flood an app that is busy.
const LEAST_OVERLAP_GAP: Duration = Duration::from_secs(1);

/// Makes the app STARTING at once, and then keeps its status true to its health, until the sidecar
/// stops. Checks begin once it `can_take_calls`. Without a `timeout`, an app that is slow to answer
/// is busy, and only a long silence counts against it.
pub fn watch_app(
    probe: Probe,
    (every, timeout): (Duration, Option<Duration>),
    can_take_calls: impl Future<Output = ()> + Send + 'static,
    app_status: AppStatus,
) -> AbortOnDropHandle<()> {
    app_status.change(|facts| facts.checked = Some(Status::Starting));
    AbortOnDropHandle::new(tokio::spawn(async move {
        can_take_calls.await;
        keep_checking(probe, every, timeout, app_status).await;
    }))
}

async fn keep_checking(
    probe: Probe,
    every: Duration,
    timeout: Option<Duration>,
    app_status: AppStatus,
) {
    let set = |health| app_status.change(|facts| facts.checked = Some(health));
    let checks = async {
        let (mut ticks, mut streak) = (interval(every), Streak::default());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut overlap = Overlap::new(every.max(LEAST_OVERLAP_GAP));
        let silence = overlap.longest_silence();
        loop {
            ticks.tick().await;
            let answer = match timeout {
                Some(timeout) => Some(probe.run(timeout).await),
                None => overlap.run(|| probe.run(silence * 2)).await,
            };
            // Slow checks back to back would leave an app with one worker no time for its calls.
            if timeout.is_none() && answer.as_ref().is_some_and(Result::is_ok) {
                ticks.reset();
            }
            let needed = if answer.is_some() { FAILURES_FOR_DOWN } else { 1 };
            let result = answer.unwrap_or_else(|| {
                Err(format!("no answer within {}", humantime::format_duration(silence)))
            });
            let (in_a_row, current) = (streak.extend(result.is_ok()), app_status.facts().checked);
            // An app that has only just gone DOWN may be restarting, and calls are waiting for it.
            if result.is_err()
                && (FAILURES_FOR_DOWN..FAILURES_FOR_DOWN + QUICK_CHECKS.0).contains(&in_a_row)
            {
                ticks.reset_after(every.min(QUICK_CHECKS.1));
            }
            match result {
                Ok(()) if current != Some(Status::Up) => {
                    set(Status::Up);
                    tracing::info!("the app is UP");
                }
                Err(cause) if current == Some(Status::Starting) && in_a_row == 1 => {
                    tracing::info!(check = %probe, cause, "the app is STARTING until its health check passes");
                }
                Err(cause) if current == Some(Status::Up) && in_a_row >= needed => {
                    set(Status::Down);
                    tracing::warn!(check = %probe, cause, "the app is DOWN");
                }
                _ => {}
            }
        }
    };
    tokio::select! {
        () = checks => {}
        () = app_status.until(|facts| facts.is_stopping) => {}
    }
}
