//! Where spans are sent.

use std::time::Duration;

use http::HeaderMap;

use crate::net::WebUrl;

pub(super) const PATIENCE: Duration = Duration::from_secs(5);

pub enum Collector {
    OtlpHttp,
    OtlpGrpc,
    Zipkin,
}

pub struct Exporter {
    pub collector: Collector,
    pub url: WebUrl,
    pub headers: HeaderMap,
    /// Gives the name that the spans go under, which an app that joins tells only later.
    pub service: Box<dyn Fn() -> String + Send + Sync>,
}
