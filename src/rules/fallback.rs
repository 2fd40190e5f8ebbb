//! What a caller gets instead of an error.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::{
    check::{self, Checked},
    resilience::status,
};
use crate::{
    document::{self, Problem},
    model::{Category, Outcome, ServiceName},
    proto,
};

/// The first [`BY_DEFAULT`] apply unless `when` is given.
const OCCASIONS: [Outcome; 8] = [
    Outcome::Error(Category::ConnectFailed),
    Outcome::Error(Category::UpstreamReset),
    Outcome::Error(Category::NoEndpoints),
    Outcome::Error(Category::CircuitOpen),
    Outcome::Error(Category::Overloaded),
    Outcome::Error(Category::Timeout),
    Outcome::Error(Category::RateLimited),
    Outcome::ServerError,
];
const BY_DEFAULT: usize = 6;

#[derive(Clone, Debug, PartialEq)]
pub struct Fallback {
    pub when: Vec<Outcome>,
    pub substitute: Substitute,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Substitute {
    Reply { status: StatusCode, headers: HeaderMap, body: Bytes },
    Service(ServiceName),
}

impl Fallback {
    pub(super) fn compile(from: &proto::Fallback) -> Checked<Option<Self>> {
        if from.enabled == Some(false) || *from == proto::Fallback::default() {
            return Ok(None);
        }
        let mut when = check::each("when", &from.when, |word| {
            let position = document::look_up(word, &OCCASIONS.map(Outcome::as_str));
            Ok(OCCASIONS[position.map_err(Problem::new)?])
        })?;
        if when.is_empty() {
            when.extend(&OCCASIONS[..BY_DEFAULT]);
        }
        let has_reply = from.status.is_some() || from.body.is_some() || !from.headers.is_empty();
        let substitute = match (&from.service, has_reply) {
            (None, true) => reply(from)?,
            (Some(name), false) => {
                Substitute::Service(name.parse().map_err(|error| Problem::at("service", error))?)
            }
            _ => return Err(Problem::new("give either a `service`, or a `status` and `body`")),
        };
        Ok(Some(Self { when, substitute }))
    }
}

fn reply(from: &proto::Fallback) -> Checked<Substitute> {
    let mut headers = HeaderMap::from_iter(check::headers("headers", &from.headers)?);
    let body = from.body();
    if !body.is_empty() && !headers.contains_key(header::CONTENT_TYPE) {
        let is_json = serde_json::from_str::<serde::de::IgnoredAny>(body).is_ok();
        let kind = if is_json { "application/json" } else { "text/plain; charset=utf-8" };
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    }
    Ok(Substitute::Reply {
        status: status("status", from.status.unwrap_or(200), 200)?,
        headers,
        body: Bytes::copy_from_slice(body.as_bytes()),
    })
}
