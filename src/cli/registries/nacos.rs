//! The flags for Nacos.

use std::{error::Error, path::PathBuf};

use clap::Args;

use crate::{
    cli::values::{self, Switch, Unechoed},
    document::Problem,
    net::WebUrl,
    registry::nacos::{Cluster, USUAL_PORT},
    secrets::Secrets,
    tls::Trust,
};

#[derive(Args, Clone)]
#[command(next_help_heading = "Nacos")]
pub struct NacosFlags {
    /// Nacos servers, separated by commas, such as nacos:8848
    #[arg(long, value_name = "URLS", value_delimiter = ',', value_parser = Unechoed(|text| WebUrl::of_server(text, USUAL_PORT)))]
    pub nacos: Vec<WebUrl>,
    /// How far their gRPC port is above that one
    #[arg(long, value_name = "N", default_value = "1000", allow_negative_numbers = true)]
    pub nacos_port_offset: i32,
    /// The namespace's id
    #[arg(long, value_name = "ID", default_value = "public", value_parser = values::word)]
    pub nacos_namespace: String,
    /// The group to register and discover in
    #[arg(long, value_name = "NAME", default_value = "DEFAULT_GROUP", value_parser = values::word)]
    nacos_group: String,
    /// The login [default: the one in the URL]
    #[arg(long, value_name = "USER:PASSWORD", value_parser = Unechoed(values::login))]
    nacos_auth: Option<String>,
    /// A file that holds it
    #[arg(long, value_name = "FILE")]
    nacos_auth_file: Option<PathBuf>,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Nacos")]
pub struct NacosRecord {
    /// The cluster to register in, and to prefer for calls [default: --zone]
    #[arg(long, value_name = "NAME", value_parser = values::word)]
    pub nacos_cluster: Option<String>,
    /// Register a persistent instance, which outlasts a sidecar that is killed
    #[arg(long, switch = true)]
    pub nacos_persistent: bool,
}

impl NacosFlags {
    pub fn cluster(&self, trust: &Trust) -> Result<Option<Cluster>, Box<dyn Error>> {
        if self.nacos.is_empty() {
            return Ok(None);
        }
        let servers: Vec<_> = self.nacos.iter().map(|url| url.trusting(trust)).collect();
        Ok(Some(Cluster::new(
            &servers,
            self.nacos_port_offset,
            self.login()?,
            &self.nacos_namespace,
            &self.nacos_group,
        )))
    }

    pub fn login(&self) -> Result<Option<Secrets>, Problem> {
        let in_url =
            self.nacos.iter().find_map(WebUrl::login).filter(|_| self.nacos_auth_file.is_none());
        Secrets::new(self.nacos_auth.as_ref().or(in_url.as_ref()), self.nacos_auth_file.as_ref())
    }
}
