//! Host names to addresses, by the system's `resolv.conf` and `hosts`, cached for their TTL.

use std::{cell::LazyCell, net::IpAddr};

use hickory_resolver::{
    TokioResolver,
    config::{LookupIpStrategy, ResolverConfig},
    net::runtime::TokioRuntimeProvider,
};

const CACHED_NAMES: u64 = 4096;

thread_local! {
    /// One for each thread, so that its sockets belong to that thread's runtime.
    static RESOLVER: LazyCell<Result<TokioResolver, String>> = const { LazyCell::new(build) };
}

fn build() -> Result<TokioResolver, String> {
    // Without a resolv.conf, the hosts file and `localhost` still work.
    let mut builder = TokioResolver::builder_tokio().unwrap_or_else(|_| {
        let no_servers = ResolverConfig::from_parts(None, Vec::new(), Vec::new());
        TokioResolver::builder_with_config(no_servers, TokioRuntimeProvider::default())
    });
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
