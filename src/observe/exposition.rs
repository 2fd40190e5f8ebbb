//! Prometheus' text format, for the metrics that do not pass through the `metrics` facade.

use std::{
    fmt::{Display, Write},
    sync::atomic::Ordering::Relaxed,
};

use super::{
    Calls, ServiceMetrics,
    calls::BUCKETS,
    service::{ERROR_CODES, EVENTS},
    waits::Waits,
};
use crate::model::{Outcome, ServiceName};

/// A service's state at the time of a scrape.
pub struct Gauges {
    pub in_flight: u64,
    pub queued: u64,
    pub endpoints: u64,
    pub ejected: u64,
    pub circuit_open: bool,
    /// Some of the operations whose circuits are open.
    pub open_operations: Vec<Box<str>>,
    pub adaptive_limit: u64,
}

type ReadGauge = fn(&Gauges) -> u64;

const GAUGES: [(&str, &str, ReadGauge); 6] = [
    ("outrigger_requests_in_flight", "Calls and tunnels under way.", |g| g.in_flight),
    ("outrigger_requests_queued", "Calls waiting for a place.", |g| g.queued),
    ("outrigger_endpoints", "Instances that are up, ejected or not.", |g| g.endpoints),
    ("outrigger_endpoints_ejected", "Instances that are ejected.", |g| g.ejected),
    ("outrigger_circuit_open", "Whether any circuit is open or half open.", |g| {
        g.circuit_open.into()
    }),
    ("outrigger_adaptive_limit", "The calls at once that an overloaded service gets, or 0.", |g| {
        g.adaptive_limit
    }),
];

type ReadWaits = fn(&Waits) -> u64;

const WAITS: [(&str, &str, ReadWaits); 2] = [
    ("outrigger_waits_total", "Calls that had to wait in the sidecar, by reason.", Waits::total),
    ("outrigger_requests_waiting", "Calls that wait in the sidecar now, by reason.", Waits::now),
];

#[derive(Default)]
pub struct Exposition {
    pub text: String,
    family: &'static str,
}

/// One label, as it stands between the braces.
pub fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

impl Exposition {
    /// Begins a metric, whose name tells its type.
    pub fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = match name {
            _ if name.ends_with("_total") => "counter",
            _ if name.ends_with("_duration_seconds") => "histogram",
            _ => "gauge",
        };
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        self.family = name;
        self
    }

    pub fn value(&mut self, value: impl Display) {
        let _ = writeln!(self.text, "{} {value}", self.family);
    }

    pub fn series(&mut self, labels: impl Display, value: impl Display) {
        self.line("", labels, value);
    }

    fn line(&mut self, suffix: &str, labels: impl Display, value: impl Display) {
        let _ = writeln!(self.text, "{}{suffix}{{{labels}}} {value}", self.family);
    }

    pub fn services(&mut self, services: &[(&ServiceName, &ServiceMetrics, Gauges)]) {
        let labels: Vec<_> =
            services.iter().map(|(name, ..)| label("service", name.as_str())).collect();
        let all = || {
            labels
                .iter()
                .zip(services)
                .map(|(labels, (_, metrics, gauges))| (labels, *metrics, gauges))
        };

        self.family("outrigger_requests_total", "Calls, by outcome.");
        all().for_each(|(labels, metrics, _)| self.outcomes(labels, &metrics.calls));
        self.family(
            "outrigger_request_duration_seconds",
            "Time to the response's headers, over all attempts.",
        );
        all().for_each(|(labels, metrics, _)| self.latencies(labels, &metrics.calls));

        let mut routes = Vec::new();
        for (labels, metrics, _) in all() {
            let known = metrics.routes.lock();
            let used = known.iter().filter(|(_, calls)| calls.total() > 0);
            routes.extend(used.map(|(name, calls)| {
                (format!("{labels},{}", label("route", name)), calls.clone())
            }));
        }
        self.family(
            "outrigger_route_requests_total",
            "Calls that took a route, by the outcome in their response's headers.",
        );
        routes.iter().for_each(|(labels, calls)| self.outcomes(labels, calls));
        self.family(
            "outrigger_route_request_duration_seconds",
            "Their time to the response's headers.",
        );
        routes.iter().for_each(|(labels, calls)| self.latencies(labels, calls));

        self.family("outrigger_lane_requests_total", "Calls to the instances in a lane.");
        for (labels, metrics, _) in all() {
            for (lane, count) in metrics.lanes() {
                self.series(format_args!("{labels},{}", label("lane", &lane)), count);
            }
        }
        self.family(
            "outrigger_upstream_errors_total",
            "Attempts that an instance answered with an error status.",
        );
        for (labels, metrics, _) in all() {
            let codes = ERROR_CODES.iter().map(u16::to_string).chain(["other".into()]);
            let counts = metrics.error_codes.iter().map(|count| count.load(Relaxed));
            for (code, count) in codes.zip(counts).filter(|(_, count)| *count > 0) {
                self.series(format_args!("{labels},code=\"{code}\""), count);
            }
        }
        for (event, (name, help)) in EVENTS.into_iter().enumerate() {
            self.family(name, help);
            all().for_each(|(labels, metrics, _)| {
                self.series(labels, metrics.events[event].load(Relaxed))
            });
        }
        self.family(
            "outrigger_upstream_connections_open",
            "Connections to instances, idle or not.",
        );
        all().for_each(|(labels, metrics, _)| {
            self.series(labels, metrics.open_connections.load(Relaxed))
        });
        self.family(
            "outrigger_operation_circuit_open",
            "1 for an operation whose circuit is open.",
        );
        for (labels, _, gauges) in all() {
            for operation in &gauges.open_operations {
                self.series(format_args!("{labels},{}", label("operation", operation)), 1);
            }
        }
        for (name, help, read) in WAITS {
            self.family(name, help);
            for (labels, metrics, _) in all() {
                for (reason, waits) in metrics.waits() {
                    self.series(
                        format_args!("{labels},reason=\"{}\"", reason.as_str()),
                        read(waits),
                    );
                }
            }
        }
        for (name, help, read) in GAUGES {
            self.family(name, help);
            all().for_each(|(labels, _, gauges)| self.series(labels, read(gauges)));
        }
    }

    /// The calls that came in for the local app.
    pub fn inbound(&mut self, service: &ServiceName, metrics: &ServiceMetrics, in_flight: u64) {
        let (labels, calls) = (&label("service", service.as_str()), &metrics.calls);
        self.family("outrigger_inbound_requests_total", "Inbound calls, by outcome.")
            .outcomes(labels, calls);
        self.family(
            "outrigger_inbound_request_duration_seconds",
            "Time from an inbound call's start to its response's headers.",
        )
        .latencies(labels, calls);
        self.family("outrigger_inbound_requests_in_flight", "Inbound calls under way.")
            .series(labels, in_flight);
        self.family("outrigger_inbound_requests_queued", "Inbound calls that wait in the sidecar.")
            .series(labels, metrics.waiting());
        self.family("outrigger_inbound_handovers_total", "Calls that a sibling took, by cause.");
        for (cause, count) in metrics.handovers() {
            self.series(format_args!("{labels},cause=\"{cause}\""), count);
        }
    }

    pub fn rules(&mut self, version: &str, is_rejected: bool) {
        self.family("outrigger_rules_info", "Always 1, with the version of the rules in force.")
            .series(label("version", version), 1);
        self.family("outrigger_rules_rejected", "Whether a source's latest rules were rejected.")
            .value(u8::from(is_rejected));
    }

    fn outcomes(&mut self, labels: &str, calls: &Calls) {
        for (outcome, count) in calls.outcomes() {
            if count > 0 || outcome == Outcome::Success {
                self.series(format_args!("{labels},outcome=\"{}\"", outcome.as_str()), count);
            }
        }
    }

    fn latencies(&mut self, labels: &str, calls: &Calls) {
        let bounds = BUCKETS.iter().map(|micros| (*micros as f64 / 1e6).to_string());
        let mut count = 0;
        for (bound, in_bucket) in bounds.chain(["+Inf".into()]).zip(calls.latencies()) {
            count += in_bucket;
            self.line("_bucket", format_args!("{labels},le=\"{bound}\""), count);
        }
        self.line("_sum", labels, calls.total_seconds());
        self.line("_count", labels, count);
    }
}
