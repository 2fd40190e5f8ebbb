//! The flags of mutual TLS.

use std::{net::SocketAddr, path::PathBuf};

use clap::Args;
use ipnet::IpNet;

use crate::{
    cli::values::{self, Switch},
    model::SpiffeId,
    proxy::AppProtocol,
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
    pub tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// The roots that peers' certificates must lead to
    #[arg(long, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// Get a certificate from the control plane instead, as --inbound-listen does without them
    #[arg(long, switch = true)]
    pub mtls: bool,
    /// The service `orders` is spiffe://DOMAIN/orders
    #[arg(long, value_name = "DOMAIN", default_value = SpiffeId::USUAL_DOMAIN, value_parser = values::trust_domain)]
    pub trust_domain: String,
}
