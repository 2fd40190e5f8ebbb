//! Readers of flags' values.

use std::{
    ffi::OsStr,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use clap::{Arg, ArgAction, Command, builder::TypedValueParser, error::ErrorKind};
use http::{HeaderName, HeaderValue};
use ipnet::IpNet;

pub use crate::document::{parse_bool as boolean, parse_duration as duration};
use crate::{
    document,
    lifecycle::Network,
    model::{Address, BackEnd, ServiceName, SpiffeId},
    net::{Dial, Secure, WebUrl},
    rules::Pattern,
    spring::own,
};

pub fn interval(text: &str) -> Result<Duration, String> {
    let interval = document::parse_duration(text)?;
    if interval < Duration::from_millis(10) {
        Err("it must be at least 10ms".into())
    } else {
        Ok(interval)
    }
}

/// `IP:PORT`; a bare port or `localhost:PORT` is on loopback, and `:PORT` on every interface.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let on = |ip: Ipv4Addr, port: &str| port.parse().ok().map(|port| SocketAddr::from((ip, port)));
    let address = match text.split_once(':') {
        None => on(Ipv4Addr::LOCALHOST, text),
        Some(("localhost", port)) => on(Ipv4Addr::LOCALHOST, port),
        Some(("", port)) => on(Ipv4Addr::UNSPECIFIED, port),
        Some(_) => text.parse().ok(),
    };
    address.ok_or_else(|| "write it as a port, or as IP:PORT such as 127.0.0.1:15001".into())
}

/// What `--admin-listen` takes, or that as a URL.
pub fn admin_address(text: &str) -> Result<SocketAddr, String> {
    let bare = text.trim().trim_start_matches("http://").trim_end_matches('/');
    listen_address(bare).map(on_loopback_if_anywhere)
}

pub fn on_loopback_if_anywhere(address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, address.port()).into(),
        _ => address,
    }
}

pub fn dns_server(text: &str) -> Result<SocketAddr, String> {
    let bare = text.trim().parse::<IpAddr>().map(|ip| (ip, 53).into());
    bare.or(text.trim().parse()).map_err(|_| "write it as IP or IP:PORT".into())
}

/// Other hosts must reach it, so a bare port is on every interface.
pub fn inbound_address(text: &str) -> Result<SocketAddr, String> {
    listen_address(&if text.contains(':') { text.into() } else { format!(":{}", text.trim()) })
}

pub fn network(text: &str) -> Result<IpNet, String> {
    let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| format!("{text:?} is no network, such as 10.0.0.0/8"))
}

pub fn trust_domain(text: &str) -> Result<String, String> {
    let domain = text.trim().trim_start_matches("spiffe://").to_ascii_lowercase();
    let is_sound = !domain.contains('/') && SpiffeId::of_service(&domain, "x").is_ok();
    if is_sound {
        Ok(domain)
    } else {
        Err("a trust domain has only letters, digits and - . _".into())
    }
}

pub fn namespace(text: &str) -> Result<String, String> {
    let name = text.trim();
    let is_label = (1..=63).contains(&name.len())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    if is_label || name == "*" {
        Ok(name.into())
    } else {
        Err(format!("{name:?} is no namespace's name, nor *"))
    }
}

pub fn header(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    let (name, value) = pair(text)?;
    let mut header = name.parse().ok().zip(value.parse::<HeaderValue>().ok());
    header.iter_mut().for_each(|(_, value)| value.set_sensitive(true));
    header.ok_or_else(|| "it is no valid header".into())
}

pub fn ip(text: &str) -> Result<IpAddr, String> {
    host(text)?.parse().map_err(|_| format!("{text:?} is no IP address"))
}

/// Values that were separated by commas, outside any braces of a regex.
#[derive(Clone)]
pub struct Listed<T>(pub Vec<T>);

fn listed<T>(text: &str, read: fn(&str) -> Result<T, String>) -> Result<Listed<T>, String> {
    let mut in_braces = false;
    let items = text.split(|c| {
        in_braces = c == '{' || (in_braces && c != '}');
        c == ',' && !in_braces
    });
    let items = items.map(str::trim).filter(|item| !item.is_empty());
    items.map(read).collect::<Result<_, _>>().map(Listed)
}

pub fn networks(text: &str) -> Result<Listed<Network>, String> {
    listed(text, str::parse)
}

pub fn patterns(text: &str) -> Result<Listed<Pattern>, String> {
    listed(text, |regex| Pattern::whole(regex).map_err(|problem| problem.cause))
}

/// It keeps its letter case, which Eureka's `vips/` minds.
pub fn vip(text: &str) -> Result<String, String> {
    text.trim().parse::<ServiceName>().map(|_| text.trim().into()).map_err(|e| e.to_string())
}

/// Tomcat refuses a slash in a path segment, even an encoded one.
pub fn instance_id(text: &str) -> Result<String, String> {
    let id = text.trim();
    let is_barred = |c: char| c.is_control() || "/\\".contains(c);
    if id.trim_matches('.').is_empty() || id.len() > 512 || id.contains(is_barred) {
        return Err("an id has 1 to 512 bytes, and no slashes or control characters".into());
    }
    Ok(id.into())
}

/// A link for others to follow.
pub fn page(text: &str) -> Result<String, String> {
    let is_link = ["/", "http://", "https://"].iter().any(|start| text.starts_with(start));
    if is_link && !text.contains(|c: char| c.is_whitespace() || c.is_control()) {
        Ok(text.into())
    } else {
        Err("write it as a path such as /info, or as a whole URL".into())
    }
}

/// The path that something is served under, unless it is turned off.
#[derive(Clone)]
pub struct Mounted(pub Option<String>);

pub fn mounted(text: &str) -> Result<Mounted, String> {
    match boolean(text) {
        Ok(is_on) => Ok(Mounted(is_on.then(String::new))),
        Err(_) if text.starts_with('/') => Ok(Mounted(Some(text.into()))),
        Err(_) => Err("write true, false or a path".into()),
    }
}

pub fn host(text: &str) -> Result<String, String> {
    let address =
        Address::new(text.trim(), 1).map_err(|error| format!("{error}; give it without a port"))?;
    if address.ip().is_some_and(|ip| ip.is_unspecified()) {
        return Err("callers cannot connect to that; give an address of this host".into());
    }
    Ok(address.host().into())
}

pub fn pair(text: &str) -> Result<(String, String), String> {
    let (key, value) = text
        .split_once('=')
        .filter(|(key, _)| !key.trim().is_empty())
        .ok_or("write it as KEY=VALUE")?;
    Ok((key.trim().into(), value.into()))
}

pub fn tcp_listener(text: &str) -> Result<(SocketAddr, ServiceName), String> {
    let (address, service) =
        text.split_once('=').ok_or("write it as ADDR=SERVICE, such as 5432=db")?;
    Ok((listen_address(address)?, service.trim().parse().map_err(|error| format!("{error}"))?))
}

pub fn url(text: &str) -> Result<WebUrl, String> {
    text.parse()
}

pub fn zone_urls(text: &str) -> Result<(String, Vec<WebUrl>), String> {
    let pair = text.split_once('=').filter(|(zone, _)| !zone.is_empty() && !zone.contains('/'));
    let (zone, urls) = pair.ok_or("write it as ZONE=URL,URL")?;
    Ok((zone.trim().into(), urls.split(',').map(url).collect::<Result<_, _>>()?))
}

/// A name of something in a registry.
pub fn word(text: &str) -> Result<String, String> {
    let word = text.trim();
    if word.is_empty() || word.contains(char::is_control) {
        Err("it must be a name".into())
    } else {
        Ok(word.into())
    }
}

pub fn back_end(text: &str) -> Result<BackEnd, String> {
    document::look_up(text.trim(), &BackEnd::ALL.map(BackEnd::as_str)).map(|at| BackEnd::ALL[at])
}

/// For `KIND=NAME`. In ZooKeeper, it may be a path.
pub fn name_in_registry(text: &str) -> Result<(BackEnd, String), String> {
    let (kind, name) = in_registry(text)?;
    let whole = if kind == BackEnd::ZooKeeper { name.trim_matches('/') } else { &name };
    for part in whole.split(|c| c == '/' && kind == BackEnd::ZooKeeper) {
        spelled_name(part)?;
    }
    Ok((kind, whole.into()))
}

pub fn host_in_registry(text: &str) -> Result<(BackEnd, String), String> {
    let (kind, given) = in_registry(text)?;
    host(&given.replace(own::IP, "own").replace(own::HOST_NAME, "own"))?;
    Ok((kind, given))
}

fn in_registry(text: &str) -> Result<(BackEnd, String), String> {
    let (kind, value) = pair(text)?;
    match back_end(&kind)? {
        kind @ (BackEnd::Nacos | BackEnd::Consul | BackEnd::ZooKeeper) => {
            Ok((kind, value.trim().into()))
        }
        _ => Err("it is for nacos, consul or zookeeper".into()),
    }
}

/// A service's name, and how it was written.
pub fn spelled_name(text: &str) -> Result<(ServiceName, String), String> {
    Ok((text.parse().map_err(|error| format!("{error}"))?, text.into()))
}

pub fn token(text: &str) -> Result<String, String> {
    let token = text.trim();
    let is_sound = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    if is_sound {
        Ok(token.into())
    } else {
        Err("a token is printable ASCII, without spaces".into())
    }
}

pub fn login(text: &str) -> Result<String, String> {
    let has_both = text
        .split_once(':')
        .is_some_and(|(user, password)| !user.is_empty() && !password.is_empty());
    if has_both { Ok(text.into()) } else { Err("write it as USER:PASSWORD".into()) }
}

pub trait Switch {
    /// Makes a flag that needs no value, and yet can take one from the environment or a file.
    fn switch(self, _: bool) -> Self;
}

impl Switch for Arg {
    fn switch(self, _: bool) -> Self {
        let flag =
            self.action(ArgAction::Set).num_args(0..=1).require_equals(true).value_name("BOOL");
        flag.default_value("false")
            .hide_default_value(true)
            .default_missing_value("true")
            .value_parser(boolean)
    }
}

/// Where there is no [`Dial`], it is the app's own port.
#[derive(Clone)]
pub enum HealthUrl {
    Path(String),
    Url(WebUrl),
    Tcp(Option<Dial>),
    Grpc(Option<Dial>, String),
}

pub fn health_url(text: &str) -> Result<HealthUrl, String> {
    if text.starts_with('/') {
        return Ok(HealthUrl::Path(url(&format!("http://localhost{text}"))?.path));
    }
    let (scheme, rest) = text.trim().split_once("://").unwrap_or((text.trim(), ""));
    let (authority, service) = rest.split_once('/').unwrap_or((rest, ""));
    let dial = |tls: Option<Secure>| match Address::parse(authority, None) {
        Ok(address) => Ok(Some(Dial { tls, ..Dial::plain(address) })),
        Err(_) if authority.is_empty() && tls.is_none() => Ok(None),
        Err(_) => Err(format!("write it as {scheme}://HOST:PORT")),
    };
    match scheme.to_ascii_lowercase().as_str() {
        "tcp" => dial(None).map(HealthUrl::Tcp),
        "grpc" => Ok(HealthUrl::Grpc(dial(None)?, service.into())),
        "grpcs" => Ok(HealthUrl::Grpc(dial(Some(Secure::default()))?, service.into())),
        _ if text.contains("://") => url(text).map(HealthUrl::Url),
        _ => Err("write it as a path such as /health, or as a whole URL".into()),
    }
}

/// Reads a value that may hold a password, which clap's own errors would repeat.
#[derive(Clone)]
pub struct Unechoed<T>(pub fn(&str) -> Result<T, String>);

impl<T: Clone + Send + Sync + 'static> TypedValueParser for Unechoed<T> {
    type Value = T;

    fn parse_ref(&self, _: &Command, flag: Option<&Arg>, value: &OsStr) -> Result<T, clap::Error> {
        value.to_str().ok_or_else(|| "it is not UTF-8".into()).and_then(self.0).map_err(|cause| {
            let flag = flag.and_then(Arg::get_long).unwrap_or_default();
            clap::Error::raw(
                ErrorKind::ValueValidation,
                format!("invalid value for --{flag}: {cause}\n"),
            )
        })
    }
}
