//! The address under which others are to reach the app.

use std::{
    net::{IpAddr, Ipv4Addr},
    str::FromStr,
    time::Duration,
};

use ipnet::IpNet;
use tokio::{task::spawn_blocking, time::timeout};

use crate::{model::Address, net, rules::Pattern};

const LOOK_UP_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub enum Network {
    Range(IpNet),
    /// Spring's way: the start of an address, or a regex for all of it.
    Text(String, Pattern),
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('/') {
            let cause = |_| format!("{text:?} is no network, such as 10.0.0.0/8");
            return text.parse().map(Self::Range).map_err(cause);
        }
        Ok(Self::Text(text.into(), Pattern::whole(text).map_err(|problem| problem.cause)?))
    }
}

impl Network {
    /// Loopback counts only for a network that is nothing else.
    fn holds(&self, ip: IpAddr) -> bool {
        let shown = ip.to_string();
        match self {
            Self::Range(range) => {
                range.contains(&ip) && ip.is_loopback() == range.addr().is_loopback()
            }
            Self::Text(start, _) if ip.is_loopback() => start.len() > 2 && shown.starts_with(start),
            Self::Text(start, whole) => shown.starts_with(start) || whole.matches(&shown),
        }
    }
}

/// How to choose among this machine's addresses.
#[derive(Default)]
pub struct Choice {
    /// Best first.
    pub networks: Vec<Network>,
    /// Names of interfaces.
    pub ignored: Vec<Pattern>,
}

/// An address of an interface that is up.
struct Interface {
    name: String,
    ip: IpAddr,
}

impl Choice {
    /// Where no network decides, it is the address from which the registry is reached: that
    /// network is the likeliest to be shared with callers. `all` are in the system's order.
    fn among(&self, all: &[Interface], toward_registry: Option<IpAddr>) -> IpAddr {
        let is_ignored = |one: &&Interface| self.ignored.iter().any(|name| name.matches(&one.name));
        let usable = || all.iter().filter(|one| !is_ignored(one)).map(|one| one.ip);
        let wanted =
            self.networks.iter().find_map(|network| usable().find(|ip| network.holds(*ip)));
        if wanted.is_none() && !self.networks.is_empty() {
            tracing::warn!(
                "no address of this machine is in --advertise-network; choosing another"
            );
        }
        let routed =
            toward_registry.filter(|ip| !all.iter().filter(is_ignored).any(|one| one.ip == *ip));
        let any = || usable().filter(|ip| !ip.is_loopback()).min_by_key(IpAddr::is_ipv6);
        wanted.or(routed).or_else(any).unwrap_or(Ipv4Addr::LOCALHOST.into())
    }
}

/// One of this machine's IP addresses.
#[derive(Clone, Copy)]
pub struct OwnAddress(pub IpAddr);

impl OwnAddress {
    pub async fn choose(choice: &Choice, registry: Option<Address>) -> Self {
        let routed = match registry {
            Some(registry) => net::source_toward(&registry).await,
            None => None,
        };
        let mut all = if_addrs::get_if_addrs().unwrap_or_default();
        all.retain(|one| one.is_loopback() || (one.is_oper_up() && !one.is_link_local()));
        all.sort_by_key(|one| one.index);
        let all = all.into_iter().map(|one| Interface { ip: one.ip(), name: one.name });
        Self(choice.among(&all.collect::<Vec<_>>(), routed))
    }

    pub async fn of(host: &str) -> Option<Self> {
        timeout(LOOK_UP_TIME, net::resolve(host)).await.ok()?.ok()?.first().copied().map(Self)
    }

    /// As Java finds it: the system's name for the address if that leads back to it, and else
    /// the address itself.
    pub async fn name(&self) -> String {
        let ip = self.0;
        let look_up = spawn_blocking(move || {
            let name = dns_lookup::lookup_addr(&ip).ok()?;
            let leads_back = dns_lookup::lookup_host(&name).ok()?.any(|found| found == ip);
            (leads_back && Address::new(&name, 1).is_ok()).then_some(name)
        });
        let name = timeout(LOOK_UP_TIME, look_up).await.ok().and_then(Result::ok).flatten();
        name.unwrap_or_else(|| ip.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(networks: &str, ignored: &str, routed: &str) -> String {
        let all = [
            ("lo", "127.0.0.1"),
            ("docker0", "172.17.0.1"),
            ("eth0", "fd00::2"),
            ("eth0", "192.168.1.5"),
            ("eth1", "10.1.2.3"),
        ];
        let all = all.map(|(name, ip)| Interface { name: name.into(), ip: ip.parse().unwrap() });
        let choice = Choice {
            networks: networks.split_whitespace().map(|one| one.parse().unwrap()).collect(),
            ignored: ignored.split_whitespace().map(|one| Pattern::whole(one).unwrap()).collect(),
        };
        choice.among(&all, routed.parse().ok()).to_string()
    }

    #[test]
    fn the_first_network_that_has_an_address_decides() {
        assert_eq!(chosen("11.0.0.0/8 10.0.0.0/8 192.168", "", "192.168.1.5"), "10.1.2.3");
        assert_eq!(chosen("192.168", "", ""), "192.168.1.5");
        assert_eq!(chosen(r"10\.\d{1,3}\..*", "", ""), "10.1.2.3");
        assert_eq!(chosen("::/0", "", "10.1.2.3"), "fd00::2");
    }

    #[test]
    fn loopback_is_chosen_only_when_it_is_asked_for_or_leads_to_the_registry() {
        assert_eq!(chosen("0.0.0.0/0", "docker.*", "127.0.0.1"), "192.168.1.5");
        assert_eq!(chosen("127.0.0.0/8", "", ""), "127.0.0.1");
        assert_eq!(chosen("", "", "127.0.0.1"), "127.0.0.1");
    }

    #[test]
    fn an_ignored_interface_is_passed_over_even_on_the_way_to_the_registry() {
        assert_eq!(chosen("", "", "172.17.0.1"), "172.17.0.1");
        assert_eq!(chosen("", "docker.*", "172.17.0.1"), "192.168.1.5");
    }
}
