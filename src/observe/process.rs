//! The metrics of which a process has one, recorded through the `metrics` facade.

use std::fs;

use metrics::{describe_counter, describe_gauge};
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};
use rustix::{
    process::{Resource, getrlimit},
    time::{ClockId, clock_gettime},
};

use super::Exposition;

static RUNTIMES: parking_lot::Mutex<Vec<tokio::runtime::Handle>> =
    parking_lot::Mutex::new(Vec::new());

const COUNTERS: &[(&str, &str)] = &[
    ("outrigger_unknown_service_total", "Calls that named no known service."),
    ("outrigger_registry_fetches_total", "Fetches of the registry, by result."),
    ("outrigger_registry_updates_total", "Registrations and heartbeats, by result."),
    ("outrigger_registry_skipped_instances_total", "Listed instances that could not be read."),
    ("outrigger_captured_connections_total", "Redirected connections, by what became of them."),
    ("outrigger_connections_refused_total", "Connections beyond what the descriptors allow."),
    ("outrigger_requests_refused_total", "Requests that were refused before routing, by reason."),
    ("outrigger_injections_total", "Pods that the webhook has reviewed, by result."),
    (
        "outrigger_inbound_refused_total",
        "Inbound connections and calls that were refused, by reason.",
    ),
    ("outrigger_mtls_refused_peers_total", "Instances' certificates that were refused, by reason."),
    ("outrigger_certificate_loads_total", "New certificates, by result."),
    ("outrigger_control_certificates_total", "Requests for a certificate, by result."),
    ("outrigger_rules_loads_total", "Changes of rules, by source and result."),
    ("outrigger_state_write_failures_total", "Failed writes of the state file."),
    ("outrigger_control_reports_total", "Status reports from sidecars, by result."),
    ("outrigger_control_refused_total", "Streams and requests refused for their credentials."),
    (
        "outrigger_dropped_records_total",
        "Calls that a full queue kept from the access log, a tap or the traces.",
    ),
];

const GAUGES: &[(&str, &str)] = &[
    ("outrigger_build_info", "Always 1, with the release as a label."),
    ("outrigger_process_start_time_seconds", "When the process started."),
    ("outrigger_app_up", "Whether the local app passes its health check."),
    ("outrigger_app_overridden", "Whether an operator has set the app's status."),
    ("outrigger_registry_up", "Whether the last fetch of a registry worked."),
    ("outrigger_certificate_expiry_timestamp_seconds", "When the sidecar's certificate expires."),
    ("outrigger_control_connected", "Whether the stream from the control plane is up."),
    ("outrigger_control_streams", "Sidecars connected to this control plane."),
    ("outrigger_registry_instances", "Instances in the embedded registry."),
    ("outrigger_registry_self_preservation", "Whether the embedded registry holds expired leases."),
];

#[derive(Clone)]
pub struct ProcessMetrics(PrometheusHandle);

impl ProcessMetrics {
    /// Adds the tasks of the runtime that this is called on.
    pub fn count_tasks_here() {
        RUNTIMES.lock().push(tokio::runtime::Handle::current());
    }

    pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

    /// Once for a process.
    pub fn install() -> Result<Self, BuildError> {
        let handle = PrometheusBuilder::new().install_recorder()?;
        COUNTERS.iter().for_each(|&(name, help)| describe_counter!(name, help));
        GAUGES.iter().for_each(|&(name, help)| describe_gauge!(name, help));
        Self::count_tasks_here();
        metrics::gauge!("outrigger_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
        metrics::gauge!("outrigger_process_start_time_seconds")
            .set(crate::model::unix_millis() as f64 / 1e3);
        Ok(Self(handle))
    }

    pub fn render(&self) -> String {
        self.0.render() + &usage().text
    }
}

/// What only Linux tells is left out elsewhere.
fn usage() -> Exposition {
    let (mut out, cpu) = (Exposition::default(), clock_gettime(ClockId::ProcessCPUTime));
    let tasks: usize = RUNTIMES.lock().iter().map(|one| one.metrics().num_alive_tasks()).sum();
    out.family("outrigger_process_tasks", "Tasks on all threads.").value(tasks);
    out.family("outrigger_process_cpu_seconds_total", "User and system time.")
        .value(cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9);
    let sizes = fs::read_to_string("/proc/self/statm").unwrap_or_default();
    if let Some(Ok(pages)) = sizes.split(' ').nth(1).map(str::parse::<usize>) {
        out.family("outrigger_process_resident_memory_bytes", "Memory in use.")
            .value(pages * rustix::param::page_size());
    }
    if let Ok(open) = fs::read_dir("/proc/self/fd") {
        out.family("outrigger_process_open_fds", "Open file descriptors.").value(open.count());
    }
    if let Some(limit) = getrlimit(Resource::Nofile).current {
        out.family("outrigger_process_max_fds", "The limit on those.").value(limit);
    }
    out
}
