//! How long a service usually takes.

use std::time::Duration;

/// "Far longer than usual" is this many times the mean.
const FAR: u32 = 4;

/// A running mean over the successful calls to all of a service's instances.
#[derive(Debug, Default)]
pub struct UsualLatency(Option<Duration>);

impl UsualLatency {
    pub fn record(&mut self, latency: Duration) {
        self.0 = Some(self.0.map_or(latency, |mean| (mean * 15 + latency) / 16));
    }

    /// Zero until a call has succeeded.
    pub fn mean(&self) -> Duration {
        self.0.unwrap_or_default()
    }

    /// How long an instance must be silent to count as hung: `least`, and far longer than usual.
    pub fn patience(&self, least: Duration) -> Duration {
        least.max(self.mean() * FAR)
    }
}
