//! Host names to addresses, by the system's `resolv.conf` and `hosts`, cached for their TTL.

use std::{
    cell::LazyCell,
    net::{IpAddr, SocketAddr},
    sync::OnceLock,
    time::{Duration, Instant},
};

use hickory_resolver::{
    TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolverConfig},
    net::runtime::TokioRuntimeProvider,
    proto::rr::{Name, RData, RecordType},
};

const CACHED_NAMES: u64 = 4096;

/// A zone may ask for hours, which would hide a service that has just come.
const MISSING_FOR: Duration = Duration::from_secs(10);

static GIVEN_DOMAINS: OnceLock<Vec<Name>> = OnceLock::new();
static GIVEN_SERVERS: OnceLock<Vec<SocketAddr>> = OnceLock::new();

thread_local! {
    /// One for each thread, so that its sockets belong to that thread's runtime.
    static RESOLVER: LazyCell<Result<TokioResolver, String>> = const { LazyCell::new(build) };
}

/// Each list that is not empty replaces that of `resolv.conf`. Call it before any look-up.
pub fn configure_dns(servers: &[SocketAddr], search_domains: &[String]) {
    let _ = GIVEN_SERVERS.set(servers.into());
    let _ = GIVEN_DOMAINS.set(search_domains.iter().flat_map(Name::from_str_relaxed).collect());
}

/// The servers that look-ups go to.
pub fn dns_servers() -> Vec<SocketAddr> {
    let in_resolv_conf = || {
        let config = hickory_resolver::system_conf::read_system_conf().map(|(config, _)| config);
        config
            .iter()
            .flat_map(|config| config.name_servers())
            .map(|one| (one.ip, 53).into())
            .collect()
    };
    GIVEN_SERVERS.get().filter(|given| !given.is_empty()).cloned().unwrap_or_else(in_resolv_conf)
}

fn build() -> Result<TokioResolver, String> {
    let given = GIVEN_SERVERS.get().into_iter().flatten().map(|address| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    });
    let given: Vec<_> = given.collect();
    // Without a resolv.conf, the hosts file and `localhost` still work.
    let (mut config, options) = hickory_resolver::system_conf::read_system_conf()
        .unwrap_or_else(|_| (ResolverConfig::from_name_servers(Vec::new()), Default::default()));
    if !given.is_empty() {
        config.name_servers = given;
    }
    if let Some(domains) = GIVEN_DOMAINS.get().filter(|domains| !domains.is_empty()) {
        (config.domain, config.search) = (None, domains.clone());
    }
    let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        .with_options(options);
    builder.options_mut().negative_max_ttl = Some(MISSING_FOR);
    builder.options_mut().cache_size = CACHED_NAMES;
    // A name in the hosts file must not wait for a DNS server's word on its other family.
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4thenIpv6;
    builder.build().map_err(|error| error.to_string())
}

/// At least one address, or the reason for none.
pub async fn resolve(host: &str) -> Result<Vec<IpAddr>, String> {
    if let Ok(ip) = host.parse() {
        return Ok(vec![ip]);
    }
    if host.eq_ignore_ascii_case("localhost") {
        // Node, for one, listens on only one of the two.
        return Ok(vec![[127, 0, 0, 1].into(), std::net::Ipv6Addr::LOCALHOST.into()]);
    }
    let resolver = RESOLVER.with(|resolver| Result::clone(resolver))?;
    match resolver.lookup_ip(host).await {
        Ok(found) if found.iter().next().is_some() => Ok(found.iter().collect()),
        Err(error) if !error.is_no_records_found() => Err(error.to_string()),
        _ => Err("no such host".into()),
    }
}

/// A name's records of one type.
pub struct Records<T> {
    pub all: Vec<T>,
    /// `None` if the server said that there are none.
    pub valid_until: Option<Instant>,
}

pub struct Srv {
    pub priority: u16,
    pub weight: u16,
    pub port: u16,
    pub target: String,
}

async fn records<T>(
    name: &str,
    kind: RecordType,
    read: impl Fn(&RData) -> Option<T>,
) -> Result<Records<T>, String> {
    let resolver = RESOLVER.with(|resolver| Result::clone(resolver))?;
    match resolver.lookup(name, kind).await {
        Ok(found) => {
            let all = found.answers().iter().filter_map(|record| read(&record.data)).collect();
            Ok(Records { all, valid_until: Some(found.valid_until()) })
        }
        Err(error) if error.is_no_records_found() => {
            Ok(Records { all: Vec::new(), valid_until: None })
        }
        Err(error) => Err(error.to_string()),
    }
}

pub async fn address_records(name: &str, is_v6: bool) -> Result<Records<IpAddr>, String> {
    records(name, if is_v6 { RecordType::AAAA } else { RecordType::A }, RData::ip_addr).await
}

pub async fn service_records(name: &str) -> Result<Records<Srv>, String> {
    records(name, RecordType::SRV, |data| match data {
        RData::SRV(srv) => Some(Srv {
            priority: srv.priority,
            weight: srv.weight,
            port: srv.port,
            target: srv.target.to_ascii().to_ascii_lowercase(),
        }),
        _ => None,
    })
    .await
}

/// Every string in a name's TXT records, or the reason for none.
pub async fn text_records(name: &str) -> Result<Vec<String>, String> {
    let found = records(name, RecordType::TXT, |data| match data {
        RData::TXT(text) => Some(text.txt_data.clone()),
        _ => None,
    });
    let found = found.await?;
    found.valid_until.ok_or("no TXT record")?;
    Ok(found.all.iter().flatten().map(|bytes| String::from_utf8_lossy(bytes).into()).collect())
}
