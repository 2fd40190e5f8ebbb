//! The local app: its health becomes its status, its status goes to the registry, and a stop
//! takes it out of service before anything closes.

mod advertise;
mod app_status;
mod checks;
mod heartbeat;
mod linger;
mod signals;
mod supervised;

pub use advertise::{Choice, Network, OwnAddress};
pub use app_status::{AppStatus, Facts};
pub use checks::{Checks, watch_app};
pub use heartbeat::stay_registered;
pub use linger::Linger;
pub use signals::Signals;
pub use supervised::{Supervised, become_app};
