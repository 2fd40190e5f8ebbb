//! The three ways in which a request names a service.

use std::borrow::Cow;

use http::{Method, Request, Version, uri::PathAndQuery};
use percent_encoding::percent_decode_str;

use super::facts::addressed_to;
use crate::{
    model::{Address, ServiceName},
    rules::after_prefix,
};

/// The names that a request offers, in lower case and in order of precedence.
#[derive(Debug, PartialEq)]
pub struct Naming<'a> {
    /// From the target or `Host`, unless that is the sidecar's own address.
    pub host: Option<Cow<'a, str>>,
    pub port: Option<u16>,
    /// What follows the prefix, unless the request was meant for a proxy.
    pub path: Option<&'a str>,
    /// The first segment of that.
    pub segment: Option<Cow<'a, str>>,
    /// Whether it is a CONNECT, or has an absolute target that is not the sidecar itself.
    pub for_a_proxy: bool,
}

impl<'a> Naming<'a> {
    /// `prefix` is what a path must begin with to name a service.
    pub fn of<B>(request: &'a Request<B>, own_port: u16, prefix: &str) -> Self {
        let uri = request.uri();
        let (host, port) = Address::split(addressed_to(uri.authority(), request.headers()));
        let port = port.and_then(|port| port.parse().ok());
        let tunnel = request.method() == Method::CONNECT;
        let names_host = tunnel || (!host.is_empty() && port != Some(own_port));
        // In HTTP/2 every target has an authority, so there it says no more than `Host` does.
        let absolute = uri.authority().is_some() && request.version() != Version::HTTP_2;
        let for_a_proxy = tunnel || (absolute && names_host);
        let path = after_prefix(uri.path(), prefix).filter(|_| !for_a_proxy);
        Self {
            path,
            host: names_host.then(|| ServiceName::fold(host.trim_end_matches('.'))),
            port,
            for_a_proxy,
            segment: path.map(first_segment).filter(|s| !s.is_empty()),
        }
    }

    /// The name that the caller most likely meant, for when neither is known.
    pub fn likeliest(&self) -> &str {
        let is_bare = |host: &&str| !host.contains(['.', ':']) && *host != "localhost";
        let host = self.host.as_deref();
        host.filter(is_bare).or(self.segment.as_deref()).or(host).unwrap_or_default()
    }
}

fn first_segment(path: &str) -> Cow<'_, str> {
    let segment =
        path.get(1..segment_length(path)).filter(|_| path.starts_with('/')).unwrap_or_default();
    if segment.bytes().any(|byte| byte == b'%') {
        percent_decode_str(segment).decode_utf8_lossy().to_lowercase().into()
    } else {
        ServiceName::fold(segment)
    }
}

/// The length of a path's first segment, with the slash before it.
pub fn segment_length(path: &str) -> usize {
    path.bytes().skip(1).position(|byte| byte == b'/').map_or(path.len(), |end| end + 1)
}

/// `target` with another path, and its query byte for byte.
pub fn with_path(path: &str, target: &PathAndQuery) -> Option<PathAndQuery> {
    let path = if path.is_empty() { "/" } else { path };
    match target.query() {
        Some(query) => [path, "?", query].concat().try_into().ok(),
        None => path.try_into().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(method: &str, target: &str, host: &str, version: Version) -> [Option<String>; 2] {
        let request = Request::builder().method(method).uri(target).version(version);
        let request = request.header("host", host).body(()).unwrap();
        let naming = Naming::of(&request, 15001, "");
        [naming.host, naming.segment].map(|name| name.map(Cow::into_owned))
    }

    #[test]
    fn the_host_is_offered_unless_it_has_the_listeners_port() {
        for (target, host, expected) in [
            ("/Orders/1", "localhost:15001", [None, Some("orders")]),
            ("/orders?a=/b", "[::1]:15001", [None, Some("orders")]),
            ("/caf%C3%89/", "", [None, Some("café")]),
            ("/api/1", "ORDERS:8080", [Some("orders"), Some("api")]),
            ("/", "orders.", [Some("orders"), None]),
            ("http://localhost:15001/orders/1", "x", [None, Some("orders")]),
        ] {
            let expected = expected.map(|name| name.map(String::from));
            assert_eq!(names("GET", target, host, Version::HTTP_11), expected, "{target}");
        }
    }

    #[test]
    fn a_request_meant_for_a_proxy_is_never_routed_by_its_path() {
        let host = Some("example.com".to_owned());
        let target = "http://user:pw@example.com/orders/1";
        assert_eq!(names("GET", target, "orders", Version::HTTP_11), [host.clone(), None]);
        assert_eq!(names("CONNECT", "example.com:443", "", Version::HTTP_11), [host.clone(), None]);
        assert_eq!(names("GET", target, "", Version::HTTP_2), [host, Some("orders".into())]);
    }

    #[test]
    fn the_rest_of_the_target_keeps_its_bytes() {
        for (target, rest) in [
            ("/orders", "/"),
            ("/orders/", "/"),
            ("/orders?a=/b", "/?a=/b"),
            ("/orders//a%2Fb/../c;x=1?k=1+2&k=%20", "//a%2Fb/../c;x=1?k=1+2&k=%20"),
            ("/orders/a?", "/a?"),
        ] {
            let target: PathAndQuery = target.parse().unwrap();
            let path = &target.path()[segment_length(target.path())..];
            assert_eq!(with_path(path, &target).unwrap(), rest);
        }
    }
}
