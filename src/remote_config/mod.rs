//! Settings from a Config Server, Nacos or Consul: fetching them, keeping the last good copy, and
//! handing them to the app.

mod clients;
mod config_server;
mod documents;
mod follow;
mod output;
mod reader;
mod saved;
mod variables;

pub use clients::{Clients, Defaults, Registry};
pub use follow::{AppConfig, Facts, Follower, Resolved, some_of};
pub use output::OutFile;
pub use reader::{Failure, Reader, Reading, Round};
pub use saved::{APP_COPY, OWN_COPY, SavedCopy};
pub use variables::as_variables;
