//! The waits of a stop with `--inbound-plain`, while callers that have cached the registry still come.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::catalog::{Catalog, LocalApp};

const TICK: Duration = Duration::from_millis(50);

pub struct Linger<'a> {
    pub catalog: &'a Catalog,
    pub app: &'a LocalApp,
    /// Since when callers could have known that the app is leaving.
    pub since: Instant,
}

impl Linger<'_> {
    /// Ends once the app has no call, and either a sibling takes its calls or none come. Its calls
    /// hold that up for at most `for_calls`, and the lack of a sibling for `for_sibling`.
    pub async fn until_app_is_spare(&self, for_calls: Duration, for_sibling: Duration) {
        self.until(|now| {
            let is_relieved = self.app.is_relieved() || self.app.are_callers_quiet(now);
            (is_relieved || now >= self.since + for_sibling)
                && (!self.catalog.snapshot().is_app_busy() || now >= self.since + for_calls)
        })
        .await;
    }

    /// With `needs_sibling`, it also ends when there is nobody to hand calls to.
    pub async fn until_quiet(&self, longest: Duration, needs_sibling: bool) {
        let is_alone = || {
            let siblings = &self.catalog.snapshot().siblings;
            siblings.as_ref().is_none_or(|siblings| siblings.others.endpoints.is_empty())
        };
        self.until(|now| {
            self.app.are_callers_quiet(now)
                || now >= self.since + longest
                || (needs_sibling && is_alone())
        })
        .await;
    }

    async fn until(&self, holds: impl Fn(Instant) -> bool) {
        while !holds(Instant::now()) {
            sleep(TICK).await;
        }
    }
}
