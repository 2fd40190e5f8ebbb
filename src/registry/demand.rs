//! Which services are worth reading, from a registry that is read a service at a time.

use std::collections::BTreeSet;

use tokio::sync::watch;

use super::MAX_SERVICES;
use crate::model::{Directory, ServiceName};

/// Its clones share the services in use.
#[derive(Clone)]
pub struct Demand {
    pub(super) in_use: watch::Sender<BTreeSet<ServiceName>>,
    /// A registry with no more services than this is read whole.
    pub(super) prefetch: usize,
    /// What several registries list together, for Nacos to look for among its disabled instances.
    pub(super) combined: watch::Sender<Directory>,
}

impl Demand {
    pub fn new(prefetch: usize) -> Self {
        Self { in_use: watch::Sender::default(), prefetch, combined: watch::Sender::default() }
    }

    pub fn everything() -> Self {
        Self::new(usize::MAX)
    }

    /// They stay in use, so that they can be called while the registry is away.
    pub fn add<'a>(&self, names: impl IntoIterator<Item = &'a ServiceName>) {
        self.in_use.send_if_modified(|all| {
            // Most of them are then gone for good. The others are added again at the next change.
            if all.len() > 2 * MAX_SERVICES {
                all.clear();
            }
            names.into_iter().filter(|name| all.insert((*name).clone())).count() > 0
        });
    }
}
