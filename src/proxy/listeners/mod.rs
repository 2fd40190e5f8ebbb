//! Each listener turns a connection into calls.

mod calls;
mod capture;
mod connect;
mod eureka;
mod inbound;
mod listener;
mod naming;
mod opening;
mod outbound;
mod tcp;

pub use eureka::EurekaPort;
pub use inbound::{AppProtocol, Inbound, OwnPages};
pub use listener::{Listener, Purpose, listen};
#[cfg(any(fuzzing, test))]
pub use opening::Opening;
pub use outbound::Pages;
