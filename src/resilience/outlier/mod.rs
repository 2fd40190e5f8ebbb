//! Outlier ejection: take an instance that does worse than its peers out of service for a while.

mod compare;
mod reason;
mod record;
mod streak;

#[cfg(test)]
mod tests;

pub use compare::compare;
pub use reason::Reason;
pub use record::{Ejection, Record, Verdict, cap};
