//! An instance's failures in a row, weighed by how its peers do with the same operations.

use std::sync::Arc;

use crate::resilience::operation::{Attempts, Operation, OperationCall};

/// Of a longer streak's operations, the first are forgotten.
const MAX_OPERATIONS: usize = 8;
/// A failure counts in full where the peers fail at most one attempt in this many.
const RARE: f64 = 30.0;
/// How often the operation failed before the streak counts for as much as this many attempts since.
const EARLIER: f64 = 16.0;

#[derive(Debug, Default)]
pub struct Streak(Vec<Failures>);

#[derive(Debug)]
struct Failures {
    operation: Arc<Operation>,
    own: u64,
    /// Set while they are all of one URL, which may be the only one that fails.
    only_url: Option<u64>,
    /// All instances' attempts up to the first of these.
    first: Attempts,
}

impl Streak {
    /// `attempts` are the operation's, with this failure.
    pub fn extend(&mut self, call: &OperationCall, attempts: Attempts) {
        let operation = &call.operation;
        if let Some(known) =
            self.0.iter_mut().find(|known| Arc::ptr_eq(&known.operation, operation))
        {
            known.own += 1;
            known.only_url.take_if(|url| *url != call.url);
            return;
        }
        if self.0.len() == MAX_OPERATIONS {
            self.0.remove(0);
        }
        self.0.push(Failures {
            operation: Arc::clone(operation),
            own: 1,
            only_url: Some(call.url),
            first: attempts,
        });
    }

    /// For an operation that turns out to fail everywhere.
    pub fn excuse(&mut self, operation: &Arc<Operation>) {
        self.0.retain(|known| !Arc::ptr_eq(&known.operation, operation));
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// The failures, each counted by how unlikely it would have been on a peer in the same time:
    /// not at all if no peer has served its operation, and less the more often they fail it too.
    pub fn weight(&self) -> f64 {
        let weigh = |Failures { operation, own, only_url, first }: &Failures| {
            let now = operation.state.lock().attempts;
            let served = now.served.saturating_sub(first.served) as f64;
            let failed = now.failed.saturating_sub(first.failed + own - 1) as f64;
            let earlier = first.earlier_failure_rate * EARLIER / (EARLIER + served + failed);
            let chance = (failed / (served + failed)).max(earlier);
            if served == 0.0 || (only_url.is_some() && *only_url != now.last_served_url) {
                0.0
            } else {
                *own as f64 * chance.recip().log(RARE).min(1.0)
            }
        };
        self.0.iter().map(weigh).sum()
    }
}
