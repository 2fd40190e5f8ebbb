//! The flags of `outrigger run`.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::Args;

use crate::{
    catalog::Local,
    cli::{
        Common,
        values::{self, HealthUrl, Unechoed},
    },
    model::{Lane, ServiceName},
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
    /// A rules file or directory, read again when it changes
    #[arg(long, help_heading = "Sources", value_name = "PATH")]
    pub rules: Option<PathBuf>,
    /// Where to keep the last good rules and endpoints, for a start during an outage
    #[arg(long, help_heading = "Sources", value_name = "DIR")]
    pub state_dir: Option<PathBuf>,

    /// Control planes, separated by commas, such as http://localhost:15010
    #[arg(long, help_heading = "Control plane", value_name = "URLS", value_delimiter = ',', value_parser = Unechoed(values::control_url))]
    pub control: Vec<WebUrl>,
    /// PEM roots to trust for an https control plane, instead of the system's
    #[arg(long, help_heading = "Control plane", value_name = "FILE")]
    pub control_ca: Option<PathBuf>,
    /// The control plane's bearer token
    #[arg(long, help_heading = "Control plane", value_name = "TOKEN", value_parser = Unechoed(values::token))]
    pub control_token: Option<String>,
    /// A file that holds it
    #[arg(long, help_heading = "Control plane", value_name = "FILE")]
    pub control_token_file: Option<PathBuf>,
    /// How long a service may go uncalled before the sidecar stops following it; 0 is for ever
    #[arg(long, help_heading = "Control plane", value_name = "TIME", default_value = "30m", value_parser = values::duration)]
    pub unsubscribe_after: Duration,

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
        self.zone.as_deref().or(self.in_metadata("zone"))
    }

    pub fn local(&self) -> Local {
        let lane = self.in_metadata(Lane::METADATA).and_then(Lane::new);
        Local { service: self.name.clone(), zone: self.zone().map(String::from), lane }
    }

    fn in_metadata(&self, wanted: &str) -> Option<&str> {
        self.metadata.iter().rev().find(|(key, _)| key == wanted).map(|(_, value)| value.as_str())
    }
}
