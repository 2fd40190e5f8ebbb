//! `outrigger intercept`.

use std::{
    io::{self, Write},
    net::SocketAddr,
    ops::RangeInclusive,
    process::ExitCode,
};

use clap::Args;
use ipnet::IpNet;

use super::{
    Ended,
    values::{self, Switch},
};
use crate::{
    kube::{self, Interception},
    net,
};

#[derive(Args)]
pub struct Settings {
    /// Take the rules out again
    #[arg(long, switch = true)]
    remove: bool,
    /// Print the rules, and change nothing
    #[arg(long, switch = true)]
    dry_run: bool,
    /// The port of the sidecar's --capture-listen
    #[arg(long, default_value_t = kube::CAPTURE_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// The port of its --dns-listen; 0 leaves DNS alone
    #[arg(long, value_name = "PORT", default_value_t = kube::DNS_PORT)]
    dns_port: u16,
    /// The DNS servers whose queries go there [default: those in resolv.conf]
    #[arg(long, value_name = "ADDRS", value_delimiter = ',', value_parser = values::dns_server)]
    dns_server: Vec<SocketAddr>,
    /// The ids of users whose connections are left alone. The sidecar must run as one of them
    #[arg(long, visible_alias = "exclude-user", value_name = "IDS", value_delimiter = ',', default_values_t = [kube::USER])]
    user: Vec<u32>,
    /// Destination ports to leave alone, such as 5432,9000-9100
    #[arg(long, value_name = "PORTS", value_delimiter = ',', value_parser = ports)]
    exclude_ports: Vec<RangeInclusive<u16>>,
    /// Destination networks to leave alone, such as 10.96.0.1,fd00::/8
    #[arg(long, value_name = "NETWORKS", value_delimiter = ',', value_parser = values::network)]
    exclude_networks: Vec<IpNet>,
}

pub fn run(settings: Settings) -> Ended {
    net::configure_dns(&settings.dns_server, &[]);
    let interception = Interception {
        port: settings.port,
        dns_port: settings.dns_port,
        dns_servers: net::dns_servers().iter().map(SocketAddr::ip).collect(),
        users: settings.user,
        excluded_ports: settings.exclude_ports,
        excluded_networks: settings.exclude_networks,
    };
    if settings.dry_run {
        write!(io::stdout(), "{}", interception.describe(settings.remove))?;
        return Ok(ExitCode::SUCCESS);
    }
    for warning in interception.apply(settings.remove)? {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    writeln!(
        io::stdout(),
        "the rules are {}",
        if settings.remove { "removed" } else { "in place" }
    )?;
    Ok(ExitCode::SUCCESS)
}

fn ports(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range =
        first.trim().parse().ok().zip(last.trim().parse().ok()).map(|(first, last)| first..=last);
    let range = range.filter(|range| !range.is_empty() && *range.start() > 0);
    range.ok_or_else(|| {
        format!("{text:?} is no port from 1 to 65535, nor a range such as 9000-9100")
    })
}
