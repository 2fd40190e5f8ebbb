//! Dialling, the pool, and one exchange with one instance.

mod abandoned;
mod answer;
pub mod dial;
mod exchange;
mod http1;
mod http2;
mod idle;
mod link;
mod parked;
mod pool;
mod read_first;
mod warm;

pub use answer::{Answer, Unsent};
pub use exchange::{Exchange, Failure};
pub use link::Link;
pub use pool::Pool;
pub use warm::keep_warm;
