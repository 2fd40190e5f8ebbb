//! Accepting connections, and guarding HTTP/1 and HTTP/2 on them.

mod chunks;
mod connection;
mod fd_budget;
mod framing;
mod guard;
#[cfg(any(fuzzing, test))]
mod guard_check;
mod http2_target;
mod malformed;
mod rapid_reset;
pub mod request_head;

pub use connection::{Handler, Socket, serve};
pub use fd_budget::{FdBudget, FdPermit, Port};
#[cfg(any(fuzzing, test))]
pub use guard_check::check_guard;
pub use rapid_reset::RapidReset;
