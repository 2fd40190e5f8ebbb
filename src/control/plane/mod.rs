//! The control plane's end of the stream.

mod certify;
mod feed;
mod fleet_tap;
mod gate;
mod hub;
mod overview;
mod prometheus;
mod reports;
mod service;
mod session;
mod watchers;

pub use gate::{CaDirectory, Gate};
pub use hub::Hub;
pub use service::grpc_routes;
