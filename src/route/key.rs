//! The part of a request that a hash, a sticky split or a rate limit keys on.

use std::net::IpAddr;

use http::HeaderValue;
use xxhash_rust::xxh3::xxh3_64;

use super::{Facts, normal::normalized};
use crate::rules::{Algorithm, HashKey, Policy, StickyCookie};

/// The key, which is the same in every sidecar; and a `Set-Cookie` line if the caller is to get
/// the cookie that it lacks. The cookie is random, so it tells nothing about the instances.
pub fn key_or_cookie(part: &HashKey, facts: &Facts<'_>) -> (Option<u64>, Option<HeaderValue>) {
    match (key(part, facts), part) {
        (None, HashKey::Cookie { name, sticky: Some(StickyCookie { ttl }) }) => {
            let value = format!("{:016x}", fastrand::u64(..));
            let max_age = ttl.map(|ttl| format!("; Max-Age={}", ttl.as_secs().max(1)));
            let line = format!("{name}={value}; Path=/; HttpOnly{}", max_age.unwrap_or_default());
            (Some(xxh3_64(value.as_bytes())), line.try_into().ok())
        }
        (key, _) => (key, None),
    }
}

impl Facts<'_> {
    /// As [`key_or_cookie`], for a balancer that takes a key.
    pub fn balancer_key(&self, balancer: &Algorithm) -> (Option<u64>, Option<HeaderValue>) {
        match balancer {
            Algorithm::Hash(part) => key_or_cookie(part, self),
            _ => (None, None),
        }
    }

    pub fn rate_key(&self, policy: &Policy) -> Option<u64> {
        match policy.rate_limit.as_ref()?.key.as_ref()? {
            // Or each other spelling of a path would have a limit of its own.
            HashKey::Path => Some(xxh3_64(normalized(self.target.path()).as_bytes())),
            part => key(part, self),
        }
    }
}

fn key(part: &HashKey, facts: &Facts<'_>) -> Option<u64> {
    let text = match (part, facts.client.to_canonical()) {
        (HashKey::Header(name), _) => facts.header(name).next()?,
        (HashKey::Cookie { name, .. }, _) => facts.cookie(name).next()?,
        (HashKey::Query(name), _) => facts.query(name).next()?,
        (HashKey::Path, _) => facts.target.path().into(),
        (HashKey::ClientAddress, IpAddr::V4(ip)) => return Some(xxh3_64(&ip.octets())),
        (HashKey::ClientAddress, IpAddr::V6(ip)) => return Some(xxh3_64(&ip.octets())),
    };
    Some(xxh3_64(text.as_bytes()))
}
