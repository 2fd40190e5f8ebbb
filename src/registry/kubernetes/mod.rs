//! Kubernetes as a registry, and as the judge of pods' tokens.

mod accounts;
mod cluster;
mod names;
mod ports;
mod service;
mod slice;
mod store;
mod watch;

pub use self::{
    accounts::{AUDIENCE, ServiceAccounts},
    cluster::{Cluster, WATCH_SECONDS},
    ports::USUAL_PORTS,
    slice::METADATA,
    watch::Watch,
};
