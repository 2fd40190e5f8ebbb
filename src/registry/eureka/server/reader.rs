//! The embedded registry as its own control plane reads it: from memory, at each change.

use std::sync::Arc;

use super::EmbeddedRegistry;
use crate::{
    model::{Instance, ServiceName},
    registry::{Discover, Error, Listing, LookUp, eureka::table::Table},
};

pub struct Changes {
    registry: EmbeddedRegistry,
    table: Table,
    seen: i64,
}

impl EmbeddedRegistry {
    /// There can be only one.
    pub fn changes(&self) -> Changes {
        Changes { registry: self.clone(), table: Table::new(true, Vec::new()), seen: 0 }
    }
}

impl Discover for Changes {
    /// After the first time, it waits for a change.
    async fn fetch(&mut self) -> Result<Option<Listing>, Error> {
        let changed = Arc::clone(&self.registry.0.store.lock().changed);
        while self.registry.0.store.lock().version() == self.seen {
            changed.notified().await;
        }
        let store = self.registry.0.store.lock();
        let changes = store.since(self.seen).map(|record| self.table.change(record)).collect();
        self.table.apply(changes);
        self.seen = store.version();
        Ok(Some(self.table.listing()))
    }
}

impl LookUp for EmbeddedRegistry {
    async fn look_up(&self, service: &ServiceName, id: &str) -> Result<Option<Instance>, Error> {
        let store = self.0.store.lock();
        let record = store.get(&(service.as_str().to_uppercase(), id.into()));
        record.map(|record| record.to_instance().map_err(Error)).transpose()
    }
}
