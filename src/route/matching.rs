//! Whether a request meets a route's conditions.

use std::time::SystemTime;

use super::{Facts, normal::in_form};
use crate::{
    model::{Address, ServiceName},
    rules::{Match, Text, after_prefix},
};

/// `caller` is the service whose sidecar this is.
pub fn matches(
    wanted: &Match,
    facts: &Facts<'_>,
    caller: Option<&ServiceName>,
    now: impl FnOnce() -> SystemTime,
) -> bool {
    unmet(wanted, facts, caller, now).is_none()
}

/// The key of the first condition that does not hold.
pub fn unmet(
    wanted: &Match,
    facts: &Facts<'_>,
    caller: Option<&ServiceName>,
    now: impl FnOnce() -> SystemTime,
) -> Option<&'static str> {
    let client = || facts.client.to_canonical();
    let host = || ServiceName::fold(Address::split(facts.addressed_to()).0);
    let is_the_path = |text: &Text| match (text, in_form(facts.target.path(), wanted.path_form)) {
        (Text::Prefix(prefix), path) => after_prefix(&path, prefix).is_some(),
        (_, path) => holds(text, [path]),
    };
    Some(match () {
        () if !wanted.path.as_ref().is_none_or(is_the_path) => "path",
        () if !any_or_unasked(&wanted.methods, |method| method == facts.method) => "methods",
        () if !wanted.host.as_ref().is_none_or(|text| holds(text, [host()])) => "host",
        () if !wanted.headers.iter().all(|(name, text)| holds(text, facts.header(name))) => {
            "headers"
        }
        () if !wanted.query.iter().all(|(name, text)| holds(text, facts.query(name))) => "query",
        () if !wanted.cookies.iter().all(|(name, text)| holds(text, facts.cookie(name))) => {
            "cookies"
        }
        () if !any_or_unasked(&wanted.client_cidrs, |network| network.contains(&client())) => {
            "client_cidrs"
        }
        () if !any_or_unasked(&wanted.callers, |name| Some(name) == caller) => "callers",
        () if !wanted.time.as_ref().is_none_or(|window| window.includes(now())) => "time",
        () => return None,
    })
}

fn any_or_unasked<T>(choices: &[T], test: impl Fn(&T) -> bool) -> bool {
    choices.is_empty() || choices.iter().any(test)
}

/// Of a name that occurs several times, one value is enough.
fn holds(text: &Text, values: impl IntoIterator<Item = impl AsRef<str>>) -> bool {
    let mut values = values.into_iter();
    match text {
        Text::Exact(exact) => values.any(|value| value.as_ref() == exact),
        Text::Prefix(prefix) => values.any(|value| value.as_ref().starts_with(prefix)),
        Text::Pattern(pattern) => values.any(|value| pattern.matches(value.as_ref())),
        Text::Present(present) => values.next().is_some() == *present,
    }
}
