//! Taking rules from one stream.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::{
    catalog::{Catalog, Source},
    model::unix_millis,
    proto::{RulesAck, RulesUpdate},
};

/// How long after a change a replica may still lack it. The kubelet takes up to about this long.
const REPLICA_LAG: Duration = Duration::from_secs(90);

pub struct RulesTaker<'a> {
    catalog: &'a Catalog,
    is_first: bool,
    /// Older rules than those in force, and when they are to be taken after all.
    held: Option<(RulesUpdate, Instant)>,
}

impl<'a> RulesTaker<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        Self { catalog, is_first: true, held: None }
    }

    /// A change on an open stream is always meant, even one back to older rules. But the first
    /// rules of a stream may come from a replica that has yet to get the latest.
    pub fn take(&mut self, update: RulesUpdate) -> RulesAck {
        if update.version.is_empty() {
            self.catalog.control_has_no_rules();
            let version = self.catalog.rules_from(Source::Control).unwrap_or_default().version;
            return RulesAck { version, error: String::new() };
        }
        self.held = None;
        let running = self.catalog.rules_from(Source::Control).filter(|_| self.is_first);
        self.is_first = false;
        let newer =
            running.filter(|r| r.version != update.version && r.modified_at > update.modified_at);
        let age = newer
            .map(|newer| Duration::from_millis(unix_millis().saturating_sub(newer.modified_at)));
        let Some(wait) = age.and_then(|age| REPLICA_LAG.checked_sub(age)) else {
            return self.apply(update);
        };

        let error =
            format!("they are older than those in force, which stay for {} s more", wait.as_secs());
        tracing::info!(version = update.version, cause = error, "holding back rules");
        let ack = RulesAck { version: update.version.clone(), error };
        self.held = Some((update, Instant::now() + wait));
        ack
    }

    /// Waits until held rules are due, which is for ever if there are none.
    pub async fn take_held(&mut self) -> RulesAck {
        let Some((_, due)) = &self.held else { return std::future::pending().await };
        sleep_until(*due).await;
        let update = self.held.take().map(|(update, _)| update);
        self.apply(update.unwrap_or_default())
    }

    fn apply(&self, update: RulesUpdate) -> RulesAck {
        let version = update.version.clone();
        let error = self.catalog.set_rules(Source::Control, Ok(update)).err();
        RulesAck { version, error: error.map(|problem| problem.to_string()).unwrap_or_default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::{Awaited, Local};

    fn update(version: &str, seconds_ago: u64) -> RulesUpdate {
        let modified_at = unix_millis() - seconds_ago * 1000;
        RulesUpdate { version: version.into(), modified_at, ..Default::default() }
    }

    fn catalog() -> std::sync::Arc<Catalog> {
        Catalog::new(Local::default(), Awaited::default())
    }

    #[tokio::test(start_paused = true)]
    async fn a_lagging_replicas_rules_are_held_back_only_for_as_long_as_it_could_lag() {
        let catalog = catalog();
        let running = || catalog.rules_from(Source::Control).unwrap().version;
        RulesTaker::new(&catalog).take(update("new", 10));

        let (mut lagging, start) = (RulesTaker::new(&catalog), Instant::now());
        assert!(lagging.take(update("old", 500)).error.contains("older than those in force"));
        assert_eq!(running(), "new");
        assert_eq!((lagging.take_held().await.error, running()), (String::new(), "old".into()));
        assert!((70..=80).contains(&start.elapsed().as_secs()));

        // Long after the last change, and on an open stream, older rules are a rollback.
        let mut next = RulesTaker::new(&catalog);
        for (version, seconds_ago) in [("older", 900), ("newest", 0), ("oldest", 9000)] {
            next.take(update(version, seconds_ago));
            assert_eq!(running(), version);
        }
    }

    #[test]
    fn rules_with_keys_from_a_later_release_are_rejected_whole() {
        let catalog = catalog();
        let ack = RulesTaker::new(&catalog)
            .take(RulesUpdate { rules: vec![15 << 3, 1].into(), ..update("later", 0) });
        assert!(
            ack.error.contains("upgrade the sidecar")
                && catalog.rules_from(Source::Control).is_none()
        );
    }
}
