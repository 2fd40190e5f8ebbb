//! What each kind of server sends, as property sources. No error here quotes any of it.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::{Value, value::RawValue};

use crate::{
    document::{Node, Problem},
    spring::{self, CIPHER, Format, Pair, imports::PropertySource},
};

const MAX_SOURCES: usize = 256;
/// What a Config Server puts in the place of a value that it cannot decrypt.
const INVALID: (&str, &str) = ("invalid.", "<n/a>");

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Environment {
    property_sources: Vec<Source>,
}

#[derive(Deserialize)]
struct Source {
    name: String,
    source: InOrder,
}

/// A JSON object that keeps its order, and its numbers as they were written.
struct InOrder(Vec<(String, Box<RawValue>)>);

impl<'de> Deserialize<'de> for InOrder {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for InOrder {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some(entry) = entries.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

/// A Config Server's answer for `profiles`, in which the first source wins.
pub fn of_environment(body: &[u8], profiles: &str) -> Result<Vec<PropertySource>, String> {
    let body = body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body);
    let Environment { property_sources } = serde_json::from_slice(body)
        .map_err(|_| "its answer is not a Config Server's JSON, or is cut short")?;
    let read = |Source { name, source }| {
        let mut pairs = Vec::new();
        for (key, raw) in source.0 {
            add(&key, raw.get(), &mut pairs).map_err(|problem| problem.cause)?;
        }
        Ok(PropertySource {
            is_profile_specific: name == "overrides" || names_a_profile(&name, profiles),
            name: format!("configserver:{}", file_name(&name)),
            pairs,
        })
    };
    property_sources.into_iter().rev().map(read).collect::<Result<_, String>>().and_then(bounded)
}

fn add(key: &str, raw: &str, pairs: &mut Vec<Pair>) -> Result<(), Problem> {
    if !raw.starts_with(['"', '{', '[', 'n']) {
        return spring::push((key.into(), raw.into(), 0), pairs);
    }
    let value: Value = serde_json::from_str(raw).map_err(|_| Problem::new("a value is no JSON"))?;
    match (key.strip_prefix(INVALID.0), &value) {
        // Under its own key, so that no value from further down takes its place.
        (Some(key), _) if value == INVALID.1 => spring::push((key.into(), CIPHER.into(), 0), pairs),
        (_, Value::Object(told)) if told.len() == 2 && told.contains_key("origin") => {
            spring::flatten(key, &Node::from_json(&value["value"], 0), 0, pairs)
        }
        _ => spring::flatten(key, &Node::from_json(&value, 0), 0, pairs),
    }
}

/// Spring's client too has only the name to go by.
fn names_a_profile(name: &str, profiles: &str) -> bool {
    let has = |profile: &str| {
        name.match_indices(profile).any(|(at, _)| {
            name[..at].ends_with(['-', ','])
                && !name[at + profile.len()..]
                    .starts_with(|c: char| c.is_alphanumeric() || c == '_')
        })
    };
    profiles.split(',').map(str::trim).filter(|profile| *profile != "default").any(has)
}

/// The whole name may hold a repository's URL, with its password.
fn file_name(source: &str) -> String {
    let path = source.split_once(']').map_or(source, |(path, _)| path);
    let name = path.rsplit(['/', '\\', '[', '@']).next().unwrap_or_default();
    name.chars().filter(|c| !c.is_control()).take(200).collect()
}

/// A text of Nacos or Consul, with a source for each of its documents.
pub fn of_text(name: &str, format: Format, text: Vec<u8>) -> Result<Vec<PropertySource>, String> {
    let documents = format.parse(text).map_err(|Problem { line, cause, .. }| {
        let is_parsers = cause.starts_with("invalid YAML");
        let cause = if is_parsers { "it is not valid YAML".into() } else { cause };
        Problem { line, ..Problem::new(cause) }.to_string()
    })?;
    let source = |pairs| PropertySource { name: name.into(), is_profile_specific: false, pairs };
    bounded(documents.into_iter().filter(|pairs| !pairs.is_empty()).map(source).collect())
}

/// The keys under a folder of Consul, whose slashes stand for dots.
pub fn of_folder(
    name: &str,
    folder: &str,
    entries: Vec<(String, Vec<u8>)>,
) -> Result<Vec<PropertySource>, String> {
    let mut pairs = Vec::new();
    for (path, value) in entries.iter().filter(|(path, _)| !path.ends_with('/')) {
        let key = path.strip_prefix(folder).unwrap_or(path).replace('/', ".");
        let pair = (key, String::from_utf8_lossy(value).into(), 0);
        spring::push(pair, &mut pairs).map_err(|problem| problem.cause)?;
    }
    let source = PropertySource { name: name.into(), is_profile_specific: false, pairs };
    Ok(Vec::from_iter(Some(source).filter(|source| !source.pairs.is_empty())))
}

fn bounded(sources: Vec<PropertySource>) -> Result<Vec<PropertySource>, String> {
    if sources.len() > MAX_SOURCES {
        return Err(format!("it has more than {MAX_SOURCES} documents"));
    }
    Ok(sources)
}

/// A key that was readable in `old`, and in `new` is encrypted. That is a server's broken key.
pub fn newly_encrypted<'a>(old: &[PropertySource], new: &'a [PropertySource]) -> Option<&'a str> {
    fn winners(sources: &[PropertySource]) -> std::collections::BTreeMap<&str, bool> {
        let pairs = sources.iter().flat_map(|source| &source.pairs);
        pairs.map(|(key, value, _)| (key.as_str(), value.starts_with(CIPHER))).collect()
    }
    let before = winners(old);
    let mut encrypted = winners(new).into_iter().filter(|(_, is_encrypted)| *is_encrypted);
    encrypted.find_map(|(key, _)| (before.get(key) == Some(&false)).then_some(key))
}
