//! Pick, retry, rescue and wait: one loop for requests and tunnels.

mod reach;
mod round;
mod streamed;
mod wait;

pub use streamed::Streamed;
pub use wait::{for_instance, run};
