//! The local app: its health becomes its status, its status goes to the registry, and a stop
//! takes it out of service before anything closes.

mod advertise;
mod presence;
mod signals;
mod standing;
mod supervised;

use std::time::Duration;

pub use advertise::{Choice, Network, OwnAddress};
pub use presence::stay_registered;
pub use signals::Signals;
pub use standing::{Facts, Standing};
pub use supervised::{Supervised, become_app};
use tokio::time::{MissedTickBehavior, interval};

use crate::{
    health::{Probe, Streak},
    model::Status,
};

const FAILURES_FOR_DOWN: u32 = 2;

/// Keeps the standing true to the app's health, until the sidecar stops.
pub async fn watch_app(probe: Probe, every: Duration, timeout: Duration, standing: Standing) {
    let up = metrics::gauge!("outrigger_app_up");
    let set = |health| {
        up.set(u8::from(health == Status::Up));
        standing.change(|facts| facts.health = health);
    };
    set(Status::Starting);
    let checks = async {
        let (mut ticks, mut streak) = (interval(every), Streak::default());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let result = probe.run(timeout).await;
            let (in_a_row, current) = (streak.extend(result.is_ok()), standing.facts().health);
            match result {
                Ok(()) if current != Status::Up => {
                    set(Status::Up);
                    tracing::info!("the app is UP");
                }
                Err(cause) if current == Status::Starting && in_a_row == 1 => {
                    tracing::info!(check = %probe, cause, "the app is STARTING until its health check passes");
                }
                Err(cause) if current == Status::Up && in_a_row >= FAILURES_FOR_DOWN => {
                    set(Status::Down);
                    tracing::warn!(check = %probe, cause, "the app is DOWN");
                }
                _ => {}
            }
        }
    };
    tokio::select! {
        () = checks => {}
        () = standing.until(|facts| facts.is_stopping) => up.set(0),
    }
}
