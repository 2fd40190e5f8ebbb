//! Sending copies of calls elsewhere. A copy never delays its call, and its answer is dropped.

use std::{
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use http::HeaderValue;
use http_body_util::BodyExt;

use super::{Worker, forward};
use crate::{
    catalog::Target,
    model::Category,
    observe::{Event, Passport},
    proxy::call::Call,
    rules::Mirror,
    task::spawn_local,
};

const LONGEST_READ: Duration = Duration::from_secs(60);

/// A copy that waits for its call's body to have passed. It is sent when this is dropped.
pub struct Copy<'a> {
    worker: &'a Rc<Worker>,
    target: &'a Arc<Target>,
    rule: &'a Mirror,
    call: &'a Call,
}

/// A call without a body is copied at once.
pub fn begin<'a>(
    worker: &'a Rc<Worker>,
    target: &'a Arc<Target>,
    call: &'a Call,
) -> Option<Copy<'a>> {
    let rule = target.policy.filters.as_ref()?.mirror.as_ref()?;
    let is_denied = matches!(target.dead_end, Some((Category::Denied, _)));
    let is_chosen = !is_denied && call.upgrade.is_none() && fastrand::f64() < rule.chance;
    is_chosen.then(|| Copy { worker, target, rule, call }).filter(|_| call.upload.is_some())
}

impl Drop for Copy<'_> {
    fn drop(&mut self) {
        let Some(mut copy) = self.call.copy() else {
            return self.target.metrics.count(Event::MirrorSkipped);
        };
        copy.headers.insert("x-outrigger-mirror", HeaderValue::from_static("1"));
        let (worker, target, rule) =
            (Rc::clone(self.worker), Arc::clone(self.target), self.rule.clone());
        spawn_local(async move {
            let Some(mirror) =
                worker.catalog.resolve_mirror(&rule, &target, copy.facts().lane()).await
            else {
                return target.metrics.count(Event::MirrorSkipped);
            };
            target.metrics.count(Event::Mirrored);
            let answered =
                forward(&worker, &mirror, &copy, &mut Passport::default(), Instant::now()).await;
            // Read, so that the instance sees an ordinary caller; but not a stream for ever.
            if let Ok(mut response) = answered {
                let read = async { while let Some(Ok(_)) = response.frame().await {} };
                let _ = tokio::time::timeout(LONGEST_READ, read).await;
            }
        });
    }
}
