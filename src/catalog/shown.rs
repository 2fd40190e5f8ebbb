//! The services, as an app that asks the sidecar for its registry is to see them.

use std::time::{Duration, Instant};

use tokio::time::{timeout, timeout_at};

use super::{Catalog, Snapshot, snapshot::Answering};
use crate::model::{Instances, Metadata, ServiceName, common_metadata};

/// Each of the two waits for a listing. Together they are less than the 5 s of Eureka's clients.
const LISTING_WAIT: Duration = Duration::from_secs(2);

impl Snapshot {
    /// The names that the app may call.
    pub fn shown_names(&self) -> Vec<&ServiceName> {
        self.names().into_iter().filter(|name| !self.rules.hides(name.as_str())).collect()
    }

    /// As far as they are known, without following the service.
    pub fn instances_of(&self, name: &ServiceName) -> Instances {
        self.spec(name.as_str()).map(|spec| spec.instances).unwrap_or_default()
    }

    pub fn metadata_of(&self, name: &ServiceName) -> Metadata {
        match self.instances_of(name) {
            _ if self.rules.blocks(name.as_str()) => Metadata::default(),
            none if none.is_empty() => self.offered.get(name).cloned().unwrap_or_default(),
            instances => common_metadata(&instances),
        }
    }
}

impl Catalog {
    /// Whether it has a source of instances, which does not answer.
    pub fn is_cut_off(&self) -> bool {
        let (has_source, snapshot) = (self.confirmed.lock().is_some(), self.snapshot());
        let polls = snapshot.awaited.answering == Answering::First && !snapshot.awaited.registry;
        has_source && !snapshot.streamed && !polls
    }

    /// An app asks again only after 30 s, so a listing waits for answers that are on their way.
    pub async fn until_listable(&self) {
        let has_heard = self.until(|next| {
            let awaited = next.awaited;
            let is_asking = awaited.registry && awaited.answering == Answering::First;
            !(awaited.control_first_try || is_asking)
        });
        let _ =
            timeout_at(self.started_up.min(Instant::now() + LISTING_WAIT).into(), has_heard).await;
        let is_loaded = self.until(|next| {
            let mut pending =
                next.interests().filter(|one| one.is_pending()).map(|one| &one.spec.name);
            !pending.any(|name| {
                next.passes_through(name.as_str()) && next.expects_instances(name.as_str())
            })
        });
        let _ = timeout(LISTING_WAIT, is_loaded).await;
    }
}
