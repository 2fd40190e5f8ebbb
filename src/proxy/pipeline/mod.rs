//! A call's life: route, filter, admit, attempt, fall back. Start reading at `request.rs`.

mod admit;
mod collapse;
mod explain;
mod fallback;
mod filters;
mod forward;
mod mirror;
pub mod naming;
mod request;
mod route;
pub mod tunnel;
mod worker;

pub use explain::explain;
pub use forward::forward;
pub use request::{connect, request};
pub use worker::Worker;
