//! The flags for Consul.

use std::{env, error::Error, path::PathBuf};

use clap::Args;

use crate::{
    cli::values::{self, Unechoed},
    document::Problem,
    net::WebUrl,
    registry::consul::{Agent, USUAL_PORT},
    secrets::Secrets,
    tls::Trust,
};

#[derive(Args, Clone)]
#[command(next_help_heading = "Consul")]
pub struct ConsulFlags {
    /// The Consul agent, such as localhost:8500
    #[arg(long, value_name = "URL", value_parser = Unechoed(|text| WebUrl::of_server(text, USUAL_PORT)))]
    pub consul: Option<WebUrl>,
    /// An ACL token [default: CONSUL_HTTP_TOKEN]
    #[arg(long, value_name = "TOKEN", value_parser = Unechoed(values::token))]
    consul_token: Option<String>,
    /// A file that holds it
    #[arg(long, value_name = "FILE")]
    consul_token_file: Option<PathBuf>,
    /// The data centres to discover in, separated by commas; each is a backup for those before it
    /// [default: the agent's]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = values::word)]
    pub consul_datacenters: Vec<String>,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Consul")]
pub struct ConsulRecord {
    /// Tags to register, separated by commas
    #[arg(long, value_name = "TAGS", value_delimiter = ',')]
    pub consul_tags: Vec<String>,
}

impl ConsulFlags {
    pub fn agent(&self, trust: &Trust) -> Result<Option<Agent>, Box<dyn Error>> {
        let Some(url) = &self.consul else { return Ok(None) };
        Ok(Some(Agent { url: url.trusting(trust), token: self.token()? }))
    }

    pub fn token(&self) -> Result<Option<Secrets>, Problem> {
        let usual = env::var("CONSUL_HTTP_TOKEN").ok().and_then(|text| values::token(&text).ok());
        let token = Secrets::new(self.consul_token.as_ref(), self.consul_token_file.as_ref())?;
        Ok(token.or(usual.map(Secrets::given)))
    }
}
