//! Whether a caller may make a call.

use http::Method;

use super::normal::{is_ambiguous, normalized};
use crate::{
    model::SpiffeId,
    rules::{Access, Allow},
};

/// `caller` is an identity with the trust domain to read it in, or `None` for a plain caller.
/// `request` is `None` for a tunnel, which only an entry without methods and paths allows.
pub fn allows(
    access: &Access,
    caller: Option<(&SpiffeId, &str)>,
    request: Option<(&Method, &str)>,
) -> bool {
    let holds = |entry: &Allow| match request {
        None => entry.methods.is_empty() && entry.paths.is_empty(),
        Some((method, path)) => {
            let is_listed = |form: String| entry.paths.iter().any(|pattern| pattern.matches(&form));
            (entry.methods.is_empty() || entry.methods.contains(method))
                && (entry.paths.is_empty() || (!is_ambiguous(path) && is_listed(normalized(path))))
        }
    };
    let is_meant = |entry: &Allow| match (&entry.identity, caller) {
        (Some(pattern), Some((id, domain))) => pattern.matches(id, domain),
        (pattern, caller) => pattern.is_none() && caller.is_none(),
    };
    access.allow.as_ref().is_none_or(|all| all.iter().any(|entry| is_meant(entry) && holds(entry)))
}
