//! The control plane's end of the stream.

mod hub;
mod reports;
mod service;
mod session;

pub use hub::Hub;
pub use service::grpc_routes;
