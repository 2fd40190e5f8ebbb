//! The keys that decide which instance gets a call.

use std::time::Duration;

use http::{HeaderName, uri::PathAndQuery};

use super::check::{self, Checked, within};
use crate::{document::Problem, proto};

#[derive(Clone, Debug, PartialEq)]
pub enum Algorithm {
    PeakEwma,
    RoundRobin,
    Random,
    LeastRequest,
    ResponseTime,
    Hash(HashKey),
}

#[derive(Clone, Debug, PartialEq)]
pub enum HashKey {
    Header(HeaderName),
    Cookie { name: String, sticky: Option<StickyCookie> },
    Query(String),
    ClientAddress,
    Path,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StickyCookie {
    pub ttl: Option<Duration>,
}

impl Algorithm {
    pub(super) fn compile(from: &proto::Service) -> Checked<Self> {
        let key = check::section("hash", &from.hash, HashKey::compile)?;
        Ok(match check::enum_value("balancer", from.balancer)? {
            proto::Balancer::Unspecified | proto::Balancer::PeakEwma => Self::PeakEwma,
            proto::Balancer::RoundRobin => Self::RoundRobin,
            proto::Balancer::Random => Self::Random,
            proto::Balancer::LeastRequest => Self::LeastRequest,
            proto::Balancer::ResponseTime => Self::ResponseTime,
            proto::Balancer::Hash => Self::Hash(key.ok_or_else(|| {
                let cause = "hash needs a key, such as `hash: {header: x-user-id}`; \
                             or cookie, query, client_address or path";
                Problem::at("balancer", cause)
            })?),
        })
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::PeakEwma => "peak_ewma",
            Self::RoundRobin => "round_robin",
            Self::Random => "random",
            Self::LeastRequest => "least_request",
            Self::ResponseTime => "response_time",
            Self::Hash(_) => "hash",
        }
    }
}

impl HashKey {
    pub(super) fn compile(from: &proto::Hash) -> Checked<Option<Self>> {
        use proto::hash::Key;
        let ttl = check::optional("cookie_ttl", from.cookie_ttl)?;
        if ttl.is_some() && !from.set_cookie {
            return Err(Problem::at("cookie_ttl", "it has no effect without `set_cookie: true`"));
        }
        Ok(Some(match &from.key {
            Some(Key::Cookie(name)) => {
                // Cookie names and header names are the same kind of token.
                check::header_name("cookie", name)?;
                let sticky = from.set_cookie.then_some(StickyCookie { ttl });
                Self::Cookie { name: name.clone(), sticky }
            }
            _ if from.set_cookie => {
                return Err(Problem::at("set_cookie", "name the cookie with `cookie`"));
            }
            Some(Key::Header(name)) => Self::Header(check::header_name("header", name)?),
            Some(Key::Query(name)) => Self::Query(name.clone()),
            Some(Key::ClientAddress(true)) => Self::ClientAddress,
            Some(Key::Path(true)) => Self::Path,
            _ => return Ok(None),
        }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Zones {
    pub min_healthy_percent: u32,
    pub max_waiting: u32,
}

impl Zones {
    pub(super) fn compile(from: &proto::Zones) -> Checked<Option<Self>> {
        let zones = Self {
            min_healthy_percent: check::percent("min_healthy_percent", from.min_healthy_percent())?,
            max_waiting: within("max_waiting", from.max_waiting(), 1..=1_000_000)?,
        };
        Ok(from.enabled().then_some(zones))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct HealthCheck {
    pub path: Option<PathAndQuery>,
    pub interval: Duration,
    pub timeout: Duration,
    pub unhealthy_after: u32,
    pub healthy_after: u32,
}

impl HealthCheck {
    pub(super) fn compile(from: &proto::HealthCheck) -> Checked<Option<Self>> {
        let path = from.path.as_ref().map(|path| {
            path.parse().ok().filter(|_| path.starts_with('/')).ok_or_else(|| {
                Problem::at("path", format_args!("{path:?} is no path; write it like /health"))
            })
        });
        let check = Self {
            path: path.transpose()?,
            interval: check::positive("interval", from.interval)?,
            timeout: check::positive("timeout", from.timeout)?,
            unhealthy_after: within("unhealthy_after", from.unhealthy_after(), 1..=100)?,
            healthy_after: within("healthy_after", from.healthy_after(), 1..=100)?,
        };
        Ok(from.enabled().then_some(check))
    }
}
