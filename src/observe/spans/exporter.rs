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
    /// The name that the spans go under.
    pub service: String,
}
