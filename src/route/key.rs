//! The part of a request that the `hash` balancer keys on.

use std::net::IpAddr;

use http::{HeaderMap, HeaderValue, header::COOKIE, uri::PathAndQuery};
use xxhash_rust::xxh3::xxh3_64;

use crate::rules::{HashKey, StickyCookie};

/// The same in every sidecar; `None` when the request lacks that part.
pub fn hash_key(
    key: &HashKey,
    headers: &HeaderMap,
    target: &PathAndQuery,
    client: IpAddr,
) -> Option<u64> {
    match key {
        HashKey::Header(name) => headers.get(name).map(|value| xxh3_64(value.as_bytes())),
        HashKey::Cookie { name, .. } => cookie(headers, name).map(xxh3_64),
        HashKey::Query(name) => url::form_urlencoded::parse(target.query()?.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, value)| xxh3_64(value.as_bytes())),
        HashKey::ClientAddress => Some(match client.to_canonical() {
            IpAddr::V4(ip) => xxh3_64(&ip.octets()),
            IpAddr::V6(ip) => xxh3_64(&ip.octets()),
        }),
        HashKey::Path => Some(xxh3_64(target.path().as_bytes())),
    }
}

fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a [u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
        .find_map(|pair| pair.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"="))
}

/// The key that calls with a new cookie will have, and its `Set-Cookie` line. The value is random,
/// so it tells nothing about the instances.
pub fn new_cookie(name: &str, sticky: StickyCookie) -> Option<(u64, HeaderValue)> {
    let value = format!("{:016x}", fastrand::u64(..));
    let max_age = sticky.ttl.map(|ttl| format!("; Max-Age={}", ttl.as_secs().max(1)));
    let line = format!("{name}={value}; Path=/; HttpOnly{}", max_age.unwrap_or_default());
    Some((xxh3_64(value.as_bytes()), line.try_into().ok()?))
}
