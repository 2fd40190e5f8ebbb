//! Why calls wait in the sidecar, and how many do.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// None could be reached.
    Instance,
    /// For a place under the limits in the rules.
    Limit,
    /// The service is overloaded.
    Capacity,
}

impl Wait {
    pub const ALL: [Self; 3] = [Self::Instance, Self::Limit, Self::Capacity];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Instance => "instance",
            Self::Limit => "limit",
            Self::Capacity => "capacity",
        }
    }
}

/// The waits of one kind.
#[derive(Debug, Default)]
pub struct Waits(Arc<AtomicU64>);

/// Counts as waiting until it is dropped.
pub struct Waiting {
    _shared: Arc<AtomicU64>,
}

impl Waits {
    pub fn begin(&self) -> Waiting {
        self.0.fetch_add(1, Relaxed);
        Waiting { _shared: Arc::clone(&self.0) }
    }

    pub fn total(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn now(&self) -> u64 {
        Arc::strong_count(&self.0) as u64 - 1
    }
}
