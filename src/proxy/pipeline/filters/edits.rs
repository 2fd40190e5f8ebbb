//! Changes to headers and to the query.

use http::{HeaderMap, HeaderValue, header::LOCATION, uri::PathAndQuery};

use crate::rules::{HeaderEdits, Keep, QueryEdits};

pub fn headers(edits: &HeaderEdits, headers: &mut HeaderMap) {
    for name in &edits.remove {
        headers.remove(name);
    }
    for (name, value) in &edits.set {
        headers.insert(name, value.clone());
    }
    for (name, value) in &edits.add {
        headers.append(name, value.clone());
    }
    for (name, value) in &edits.set_if_absent {
        headers.entry(name).or_insert_with(|| value.clone());
    }
    for (name, keep) in &edits.dedupe {
        let mut kept: Vec<HeaderValue> = Vec::new();
        for value in headers.get_all(name) {
            match keep {
                Keep::Last => kept.clear(),
                Keep::First if !kept.is_empty() => continue,
                _ if kept.contains(value) => continue,
                _ => {}
            }
            kept.push(value.clone());
        }
        headers.remove(name);
        headers.extend(kept.into_iter().map(|value| (name.clone(), value)));
    }
}

/// The pairs that stay keep their bytes.
pub fn query(edits: &QueryEdits, target: &PathAndQuery) -> Option<PathAndQuery> {
    let stays = |pair: &&str| {
        let name = url::form_urlencoded::parse(pair.as_bytes()).next();
        name.is_some_and(|(name, _)| !edits.remove.iter().any(|removed| *removed == name))
    };
    let pairs = target.query().unwrap_or_default().split('&').filter(stays);
    let query = pairs.chain(edits.add.iter().map(String::as_str)).collect::<Vec<_>>().join("&");
    [target.path(), if query.is_empty() { "" } else { "?" }, &query].concat().try_into().ok()
}

pub fn add_query_to_location(query: &str, headers: &mut HeaderMap) {
    let Some(location) = headers.get(LOCATION).and_then(|value| value.to_str().ok()) else {
        return;
    };
    let (url, fragment) = location.split_at(location.find('#').unwrap_or(location.len()));
    let joint = if url.contains('?') { '&' } else { '?' };
    if let Ok(location) = format!("{url}{joint}{query}{fragment}").try_into() {
        headers.insert(LOCATION, location);
    }
}
