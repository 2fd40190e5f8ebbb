//! The flags of `outrigger run`.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::Args;

use crate::{
    cli::{
        Common,
        values::{self, HealthUrl, Unechoed},
    },
    model::ServiceName,
    net::WebUrl,
};

pub const EXAMPLES: &str = "\
Examples:
  Register the app on port 8000 as \"orders\", and carry its calls:
    outrigger run --name orders --app-port 8000 --health-url /health --eureka http://eureka:8761/eureka
  Only call others, by a list in a file:
    outrigger run --rules rules.yaml";

#[derive(Args)]
pub struct Settings {
    /// The service to register the app as. Without it, the sidecar only calls
    #[arg(long, help_heading = "The app")]
    pub name: Option<ServiceName>,
    /// The port on which the app takes calls
    #[arg(long, help_heading = "The app", value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    pub app_port: Option<u16>,
    /// A path on the app's port, or a whole URL. Without it, an open port counts as healthy
    #[arg(long, help_heading = "The app", value_name = "URL", value_parser = Unechoed(values::health_url))]
    pub health_url: Option<HealthUrl>,
    /// How often to check the app's health
    #[arg(long, help_heading = "The app", value_name = "TIME", default_value = "2s", value_parser = values::interval)]
    pub health_interval: Duration,
    /// The host to register [default: the IP address from which the registry is reached]
    #[arg(long, help_heading = "The app", value_name = "HOST", value_parser = values::host)]
    pub advertise: Option<String>,
    /// The zone to register in, and to prefer for calls
    #[arg(long, help_heading = "The app")]
    pub zone: Option<String>,
    /// Metadata to register; may be repeated
    #[arg(long, help_heading = "The app", value_name = "K=V", value_parser = values::pair)]
    pub metadata: Vec<(String, String)>,

    /// Eureka servers, separated by commas [default with --name: http://localhost:8761/eureka]
    #[arg(long, help_heading = "Sources", value_name = "URLS", value_delimiter = ',', value_parser = Unechoed(values::url))]
    pub eureka: Vec<WebUrl>,
    /// How often to fetch the registry's changes
    #[arg(long, help_heading = "Sources", value_name = "TIME", default_value = "5s", value_parser = values::interval)]
    pub fetch_interval: Duration,
    /// How often to renew the lease, which lasts three times as long
    #[arg(long, help_heading = "Sources", value_name = "TIME", default_value = "30s", value_parser = values::interval)]
    pub heartbeat_interval: Duration,
    /// The control plane to take rules from, such as http://localhost:15010
    #[arg(long, help_heading = "Sources", value_name = "URL", value_parser = Unechoed(values::control_url))]
    pub control: Option<WebUrl>,
    /// A rules file, read again when it changes
    #[arg(long, help_heading = "Sources", value_name = "FILE")]
    pub rules: Option<PathBuf>,

    /// Where the app sends its calls
    #[arg(long, help_heading = "Ports", value_name = "ADDR", default_value = "127.0.0.1:15001", value_parser = values::listen_address)]
    pub listen: SocketAddr,
    /// A port whose plain TCP connections go to a service, such as 5432=db; may be repeated
    #[arg(long, help_heading = "Ports", value_name = "ADDR=SERVICE", value_parser = values::tcp_listener)]
    pub tcp_listen: Vec<(SocketAddr, ServiceName)>,
    /// The admin API
    #[arg(long, help_heading = "Ports", value_name = "ADDR", default_value = "127.0.0.1:15000", value_parser = values::listen_address)]
    pub admin_listen: SocketAddr,
    /// /metrics, /ready and /live
    #[arg(long, help_heading = "Ports", value_name = "ADDR", default_value = "0.0.0.0:15020", value_parser = values::listen_address)]
    pub status_listen: SocketAddr,

    /// How long to keep serving after SIGTERM, while callers learn that the app is DOWN
    #[arg(long, help_heading = "General", value_name = "TIME", default_value = "10s", value_parser = values::duration)]
    pub drain: Duration,
    /// How long calls in flight then have to finish
    #[arg(long, help_heading = "General", value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    pub stop_timeout: Duration,
    /// Threads for the data path, each with its own connections
    #[arg(long, help_heading = "General", value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..=256))]
    pub workers: u16,
    #[command(flatten)]
    pub(in crate::cli) common: Common,
}

impl Settings {
    /// From `--zone`, or else the metadata.
    pub fn zone(&self) -> Option<&str> {
        let in_metadata = self.metadata.iter().rev().find(|(key, _)| key == "zone");
        self.zone.as_deref().or(in_metadata.map(|(_, zone)| zone.as_str()))
    }
}
