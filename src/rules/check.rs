//! Checks of single values, each naming the key that it checks.

use std::{fmt::Display, ops::RangeInclusive, time::Duration};

use http::HeaderName;

use crate::document::{MAX_DURATION, Problem};

pub type Checked<T> = Result<T, Problem>;

pub fn within<T: PartialOrd + Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Checked<T> {
    if range.contains(&value) {
        return Ok(value);
    }
    let (low, high) = (range.start(), range.end());
    Err(Problem::at(key, format_args!("must be from {low} to {high}, not {value}")))
}

pub fn percent(key: &str, value: u32) -> Checked<u32> {
    within(key, value, 0..=100)
}

/// A duration for which zero means "off".
pub fn optional(key: &str, value: Option<prost_types::Duration>) -> Checked<Option<Duration>> {
    match Duration::try_from(value.unwrap_or_default()) {
        Ok(Duration::ZERO) => Ok(None),
        Ok(duration) if duration <= MAX_DURATION => Ok(Some(duration)),
        _ => Err(Problem::at(key, "must be from zero to a year")),
    }
}

pub fn positive(key: &str, value: Option<prost_types::Duration>) -> Checked<Duration> {
    optional(key, value)?.ok_or_else(|| Problem::at(key, "must be above zero"))
}

/// An enum's value. One that this release does not know can only have come over the stream.
pub fn known<E: TryFrom<i32>>(key: &str, value: Option<i32>) -> Checked<E> {
    let number = value.unwrap_or_default();
    E::try_from(number).map_err(|_| {
        Problem::at(key, format_args!("this release does not know value {number}; upgrade it"))
    })
}

pub fn header_name(key: &str, name: &str) -> Checked<HeaderName> {
    name.parse().map_err(|_| Problem::at(key, format_args!("{name:?} is no valid name")))
}

/// Checks every item of a list.
pub fn each<I, T>(key: &str, items: &[I], check: impl Fn(&I) -> Checked<T>) -> Checked<Vec<T>> {
    let checked = items.iter().enumerate();
    checked.map(|(i, item)| check(item).map_err(|p| p.under(&format!("{key}[{i}]")))).collect()
}

/// Checks a nested message; an absent one counts as empty.
pub fn section<M: Default, T>(
    key: &str,
    message: &Option<M>,
    check: impl FnOnce(&M) -> Checked<T>,
) -> Checked<T> {
    check(message.as_ref().unwrap_or(&M::default())).map_err(|problem| problem.under(key))
}
