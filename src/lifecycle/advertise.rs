//! The address under which others are to reach the app.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket},
    time::Duration,
};

use crate::{model::Address, net};

const LOOK_UP_TIME: Duration = Duration::from_secs(1);

/// The host to register, and its IP address.
///
/// Unless `given`, it is the address from which this machine reaches the registry: that network is
/// the likeliest to be shared with callers, and unlike a host name it needs no DNS.
pub async fn advertised(given: Option<&str>, registry: &Address) -> (String, IpAddr) {
    if let Some(host) = given
        && let Some(ip) = look_up(host).await
    {
        return (host.into(), ip);
    }
    let routed = look_up(registry.host()).await.and_then(|ip| source_toward(ip, registry.port()));
    let ip = routed.or_else(first_interface).unwrap_or(Ipv4Addr::LOCALHOST.into());
    if given.is_none() && ip.is_loopback() {
        tracing::info!(%ip, "advertising loopback, as the registry is there; other hosts need --advertise");
    }
    (given.map_or_else(|| ip.to_string(), String::from), ip)
}

async fn look_up(host: &str) -> Option<IpAddr> {
    tokio::time::timeout(LOOK_UP_TIME, net::resolve(host)).await.ok()?.ok()?.first().copied()
}

/// Connecting a UDP socket only consults the routing table; nothing is sent.
fn source_toward(ip: IpAddr, port: u16) -> Option<IpAddr> {
    let any = if ip.is_ipv4() {
        IpAddr::from(Ipv4Addr::UNSPECIFIED)
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((ip, port)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

fn first_interface() -> Option<IpAddr> {
    let interfaces = if_addrs::get_if_addrs().ok()?.into_iter();
    let usable =
        interfaces.filter(|interface| !interface.is_loopback() && !interface.is_link_local());
    usable.map(|interface| interface.ip()).min_by_key(IpAddr::is_ipv6)
}
