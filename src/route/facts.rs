//! The parts of a request that decisions are made on.

use std::{borrow::Cow, net::IpAddr};

use http::{
    HeaderMap, HeaderName, Method,
    header::{COOKIE, HOST},
    uri::{Authority, PathAndQuery},
};
use percent_encoding::percent_decode;

use crate::model::Lane;

pub static LANE: HeaderName = HeaderName::from_static("x-outrigger-lane");
pub static PIN: HeaderName = HeaderName::from_static("x-outrigger-endpoint");
static BAGGAGE: HeaderName = HeaderName::from_static("baggage");

#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub method: &'a Method,
    /// Without the part that named the service.
    pub target: &'a PathAndQuery,
    pub headers: &'a HeaderMap,
    /// The target's, if it has one.
    pub authority: Option<&'a Authority>,
    pub client: IpAddr,
}

/// The host and port that a request is addressed to, without any `user@`; may be empty.
pub(super) fn addressed_to<'a>(
    authority: Option<&'a Authority>,
    headers: &'a HeaderMap,
) -> &'a str {
    let given = match authority {
        Some(authority) => authority.as_str().rsplit('@').next(),
        None => headers.get(HOST).and_then(|host| host.to_str().ok()),
    };
    given.unwrap_or_default()
}

impl<'a> Facts<'a> {
    pub fn addressed_to(&self) -> &'a str {
        addressed_to(self.authority, self.headers)
    }

    pub fn header(&self, name: &HeaderName) -> impl Iterator<Item = Cow<'a, str>> + use<'a> {
        self.headers
            .get_all(name)
            .into_iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()))
    }

    pub fn query(&self, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
        let pairs = url::form_urlencoded::parse(self.target.query().unwrap_or_default().as_bytes());
        pairs.filter(move |(key, _)| key == name).map(|(_, value)| value)
    }

    pub fn cookie(&self, name: &str) -> impl Iterator<Item = Cow<'a, str>> {
        let cookies = self.pairs(&COOKIE, b';').filter(move |(key, _)| *key == name.as_bytes());
        cookies.map(|(_, value)| String::from_utf8_lossy(value))
    }

    /// The mark in the lane header, or else in W3C baggage.
    pub fn lane(&self) -> Option<Lane> {
        self.header(&LANE).find_map(|name| Lane::new(&name)).or_else(|| {
            let mut members = self.pairs(&BAGGAGE, b',');
            let (_, value) =
                members.find(|(key, _)| matches!(*key, b"lane" | b"x-outrigger-lane"))?;
            // Properties may follow the value.
            let value = value.split(|byte| *byte == b';').next()?;
            Lane::new(&percent_decode(value).decode_utf8_lossy())
        })
    }

    fn pairs(
        &self,
        name: &HeaderName,
        separator: u8,
    ) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let lines = self.headers.get_all(name).into_iter();
        lines
            .flat_map(move |line| line.as_bytes().split(move |byte| *byte == separator))
            .filter_map(|pair| {
                let (key, rest) = pair.split_at(pair.iter().position(|byte| *byte == b'=')?);
                Some((key.trim_ascii(), rest[1..].trim_ascii()))
            })
    }
}
