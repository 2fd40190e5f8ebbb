//! The app beside this sidecar.

use crate::{
    model::{Instance, Lane, ServiceName},
    rules::Pattern,
    tls::Mesh,
};

#[derive(Default)]
pub struct Local {
    pub service: Option<ServiceName>,
    pub zone: Option<String>,
    pub lane: Option<Lane>,
    /// In Kubernetes.
    pub namespace: Option<String>,
    /// Set if the sidecar has an identity.
    pub mesh: Option<Mesh>,
    /// Where the app takes the calls that come in, if any do.
    pub app: Option<Instance>,
    /// The services whose real instances the app is shown.
    pub pass_through: Vec<Pattern>,
}
