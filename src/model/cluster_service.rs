//! Kubernetes' Services as their callers dial them, by which a captured call is placed.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use super::ServiceName;

/// By `name.namespace`.
pub type ClusterServices = BTreeMap<ServiceName, Arc<ClusterService>>;

#[derive(Debug, Default, PartialEq)]
pub struct ClusterService {
    /// None for a headless Service.
    pub cluster_ips: Vec<IpAddr>,
    /// For each of its own ports, what follows its name in the mesh: nothing, `:name` or `:number`.
    pub ports: BTreeMap<u16, Box<str>>,
    /// Whether the mesh's name without a namespace is this Service's.
    pub has_bare_name: bool,
    /// Whether kube-proxy chooses a pod by who calls: by session affinity, or on the caller's node.
    pub depends_on_caller: bool,
}
