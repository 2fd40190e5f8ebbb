//! The demo's control plane, and the sidecars that join it.

use std::{error::Error, net::SocketAddr};

use super::process::Part;

#[derive(Clone, Copy)]
pub(super) struct Mesh {
    pub stream: SocketAddr,
    pub registry: SocketAddr,
    /// The ports of the caller's sidecar.
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
    pub status: SocketAddr,
    /// That of an `orders` app that outlives the tour.
    pub orders_proxy: SocketAddr,
}

pub(super) fn run_line(stream: SocketAddr, registry: SocketAddr) -> String {
    format!("run --control {stream} --eureka http://{registry}/eureka")
}

/// `joining` is a [`run_line`], with any more flags.
pub(super) async fn sidecar_for(
    service: &str,
    app: &Part,
    joining: &str,
) -> Result<Part, Box<dyn Error>> {
    let port = app.address("listen")?.port();
    let line = format!(
        "{joining} --name {service} --app-port {port} --health-url /health --advertise 127.0.0.1 \
         --inbound-plain --inbound-listen 127.0.0.1:0 --listen 0 --admin-listen 0 --status-listen 0"
    );
    Part::start(&line, &[]).await
}
