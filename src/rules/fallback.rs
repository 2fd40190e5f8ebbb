//! What a caller gets instead of an error.

use super::{
    FixedReply,
    check::{self, Checked},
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
    Reply(FixedReply),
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
            (None, true) => {
                Substitute::Reply(FixedReply::compile(from.status, &from.headers, from.body())?)
            }
            (Some(name), false) => {
                Substitute::Service(name.parse().map_err(|error| Problem::at("service", error))?)
            }
            _ => return Err(Problem::new("give either a `service`, or a `status` and `body`")),
        };
        Ok(Some(Self { when, substitute }))
    }
}
