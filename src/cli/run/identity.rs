//! The flags of mutual TLS, and where the sidecar's certificate comes from.

use std::{error::Error, net::SocketAddr, path::PathBuf};

use clap::Args;
use ipnet::IpNet;

use super::{Settings, sources};
use crate::{
    cli::values::{self, Switch},
    control::client,
    model::SpiffeId,
    proxy::AppProtocol,
    tls::{Mesh, MeshFiles, Store},
};

#[derive(Args)]
#[command(next_help_heading = "Mutual TLS")]
pub struct IdentityFlags {
    /// Take calls over mutual TLS here, usually :15006, and pass them to the app
    #[arg(long, value_name = "ADDR", value_parser = values::inbound_address)]
    pub inbound_listen: Option<SocketAddr>,
    /// Register only that port, and not the app's own
    #[arg(long, switch = true)]
    pub inbound_strict: bool,
    /// What the app speaks
    #[arg(long, value_name = "KIND", default_value = "auto", ignore_case = true)]
    pub inbound_protocol: AppProtocol,
    /// Load balancers that may send the PROXY protocol to that port, separated by commas
    #[arg(long, value_name = "NETWORKS", value_delimiter = ',', value_parser = values::network)]
    pub inbound_proxy_from: Vec<IpNet>,
    /// A PEM certificate chain with a SPIFFE id, read again when it changes
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The roots that peers' certificates must lead to
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Get a certificate from the control plane instead, as --inbound-listen does without them
    #[arg(long, switch = true)]
    mtls: bool,
    /// The service `orders` is spiffe://DOMAIN/orders
    #[arg(long, value_name = "DOMAIN", default_value = SpiffeId::USUAL_DOMAIN, value_parser = values::trust_domain)]
    trust_domain: String,
}

/// The sidecar's credentials, kept current in the background, and the identity that they are for.
pub fn establish(settings: &Settings) -> Result<Option<(Mesh, SpiffeId)>, Box<dyn Error>> {
    let flags = &settings.identity;
    if flags.inbound_listen.is_some() && (settings.name.is_none() || settings.app_port.is_none()) {
        return Err("--inbound-listen needs --name and --app-port".into());
    } else if flags.inbound_listen.is_none()
        && (flags.inbound_strict || !flags.inbound_proxy_from.is_empty())
    {
        return Err("--inbound-strict and --inbound-proxy-from need --inbound-listen".into());
    }
    let mesh = Mesh::new(&flags.trust_domain);
    match ([&flags.tls_cert, &flags.tls_key, &flags.tls_ca], settings.service()) {
        ([Some(certificate), Some(key), Some(roots)], _) => {
            let [certificate, key, roots] =
                [certificate, key, roots].map(|path| Store::new(path, None));
            MeshFiles { certificate, key, roots }.follow(&mesh)?;
            Ok(mesh.now().map(|own| (mesh, own.leaf.id.clone())))
        }
        ([None, None, None], _) if !flags.mtls && flags.inbound_listen.is_none() => Ok(None),
        ([None, None, None], Some(name)) if !settings.control.is_empty() => {
            let (id, (urls, token)) = (
                SpiffeId::of_service(mesh.domain(), name.as_str())?,
                sources::control_access(settings)?,
            );
            tokio::spawn(client::stay_certified(urls, token, name.clone(), mesh.clone()));
            Ok(Some((mesh, id)))
        }
        _ => {
            Err("mutual TLS needs --tls-cert, --tls-key and --tls-ca, or else --name and --control"
                .into())
        }
    }
}
