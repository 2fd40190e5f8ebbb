//! The API server, and the namespaces that are to be read.

use std::time::Duration;

use kube::{Client, Config};

/// In a list of namespaces, stands for all of them.
pub const EVERY: &str = "*";
/// The server ends each watch after this long, so a dead connection is noticed in about as long.
pub const WATCH_SECONDS: u32 = 60;

#[derive(Clone)]
pub struct Cluster {
    pub client: Client,
    /// A service's bare name belongs to the first of them that has it.
    pub(super) namespaces: Vec<String>,
}

impl Cluster {
    /// By `KUBECONFIG`, or as the pod's service account. With no namespace given, it is its own.
    pub async fn connect(namespaces: &[String]) -> Result<Self, String> {
        let advice = "outside a cluster, set KUBECONFIG";
        let mut config =
            Config::infer().await.map_err(|error| format!("Kubernetes: {error}; {advice}"))?;
        config.connect_timeout = Some(Duration::from_secs(3));
        config.read_timeout = Some(Duration::from_secs((WATCH_SECONDS + 15).into()));
        config.default_retry = false;
        let own = [config.default_namespace.clone()];
        let namespaces = if namespaces.is_empty() { &own[..] } else { namespaces }.into();
        let client = Client::try_from(config).map_err(|error| format!("Kubernetes: {error}"))?;
        Ok(Self { client, namespaces })
    }
}
