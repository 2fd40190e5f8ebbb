//! The HTTP APIs of a sidecar and of a control plane.

mod app_config;
mod app_status;
mod control;
mod dashboard;
mod explain;
mod guard;
mod respond;
mod sidecar;
mod spring;
mod state;
mod tap;

pub use control::control_routes;
pub use guard::guarded;
pub use spring::{SpringPages, nested};
pub use state::Sidecar;

use self::respond::{exposition, pretty, problem};
use crate::observe::ProcessMetrics;

pub fn metrics_route(metrics: ProcessMetrics) -> axum::Router {
    axum::Router::new()
        .route("/metrics", axum::routing::get(async move || exposition(metrics.render())))
}
