//! What an alias makes of a path.

use std::borrow::Cow;

use super::normal::{in_form, length_of_segments, normalized};
use crate::{model::ServiceName, rules::Alias};

/// If the alias's pattern matches: the service's name, and how many bytes to take off the path.
/// Those are `None` where an encoded slash hides their end.
pub fn takes<'a>(alias: &'a Alias, path: &str) -> Option<(Cow<'a, str>, Option<usize>)> {
    let tried = in_form(path, alias.path_form);
    if !(alias.path.matches(&tried) || (alias.normalize && alias.path.matches(&normalized(path)))) {
        return None;
    }
    let (name, segments) = match &alias.service {
        Some(name) => (name.as_str().into(), alias.literal_segments),
        None => {
            let segment = tried.split('/').nth(alias.literal_segments + 1)?;
            (ServiceName::fold(segment).into_owned().into(), alias.literal_segments + 1)
        }
    };
    Some((name, length_of_segments(path, alias.path_form, if alias.strips { segments } else { 0 })))
}
