use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
};

/// A host and port that can be dialled, and written into a URL or a `Host` header as they are.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    host: Box<str>,
    port: u16,
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidAddress {
    #[error("{0:?} is no host name or IP address")]
    Host(String),
    #[error("{0:?} is no port from 1 to 65535")]
    Port(String),
    #[error("{0:?} has no port; write it as host:port")]
    NoPort(String),
}

impl Address {
    /// `host` is a name or an IP address; IPv6 may come with or without brackets.
    pub fn new(host: &str, port: u16) -> Result<Self, InvalidAddress> {
        let bare = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
        let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        let is_name = (1..=253).contains(&host.len()) && host.bytes().all(in_name);
        if !is_name && bare.parse::<Ipv6Addr>().is_err() {
            return Err(InvalidAddress::Host(host.into()));
        }
        if port == 0 {
            return Err(InvalidAddress::Port(port.to_string()));
        }
        Ok(Self { host: bare.into(), port })
    }

    /// Reads `host:port`, or a bare host where there is a `default_port`.
    pub fn parse(text: &str, default_port: Option<u16>) -> Result<Self, InvalidAddress> {
        match Self::split(text) {
            (host, Some(port)) => {
                Self::new(host, port.parse().map_err(|_| InvalidAddress::Port(port.into()))?)
            }
            (host, None) => {
                Self::new(host, default_port.ok_or_else(|| InvalidAddress::NoPort(text.into()))?)
            }
        }
    }

    /// Splits an authority into its host and port, checking neither.
    pub fn split(authority: &str) -> (&str, Option<&str>) {
        // On every call, and for so short a text a plain loop beats a search.
        let colon = authority.bytes().rposition(|byte| byte == b':');
        match colon.map(|at| (&authority[..at], &authority[at + 1..])) {
            Some((host, port)) if host.ends_with(']') || host.bytes().all(|byte| byte != b':') => {
                (host, Some(port))
            }
            _ => (authority, None),
        }
    }

    /// Without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn is_loopback(&self) -> bool {
        &*self.host == "localhost" || self.ip().is_some_and(|ip| ip.is_loopback())
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_both_ip_families_read_back_as_written() {
        for text in ["orders_1.internal:80", "10.0.0.1:8080", "[::1]:443"] {
            assert_eq!(Address::parse(text, None).unwrap().to_string(), text);
        }
        assert_eq!(Address::parse("[::1]", Some(80)).unwrap().host(), "::1");
    }

    #[test]
    fn what_could_break_out_of_a_header_or_url_is_refused() {
        for text in ["a b:80", "a\r\nx:80", "u@h:80", "h/p:80", ":80", "h:0", "h:65536", "h", "::1"]
        {
            assert!(Address::parse(text, None).is_err(), "{text:?}");
        }
    }
}
