//! `${name}` and `${name:default}`.

use fastrand::Rng;

use super::{
    key::Key,
    properties::{Properties, Property, is_remote},
};
use crate::spring::own;

const MAX_DEPTH: usize = 32;
const MAX_PLACEHOLDERS: usize = 1000;
const MAX_BYTES: usize = 64 << 10;

pub struct Filled {
    pub text: String,
    /// The first placeholder without a value. Like Spring, this leaves it as it was written.
    pub missing: Option<String>,
}

pub fn fill(properties: &Properties, text: &str) -> Result<Filled, &'static str> {
    Filler::new(properties, None).finish(text)
}

/// For the app, whose random values have their type, and are the same for the same `seed`.
pub fn fill_seeded(properties: &Properties, text: &str, seed: u64) -> Result<Filled, &'static str> {
    Filler::new(properties, Some(Rng::with_seed(seed))).finish(text)
}

/// Whether a placeholder in `text` leads to a server's value.
pub fn uses_remote(properties: &Properties, text: &str) -> bool {
    let mut filler = Filler::new(properties, None);
    let _ = filler.fill(text, 0);
    filler.used_remote
}

struct Filler<'a> {
    properties: &'a Properties,
    random: Option<Rng>,
    missing: Option<String>,
    count: usize,
    used_remote: bool,
}

impl<'a> Filler<'a> {
    fn new(properties: &'a Properties, random: Option<Rng>) -> Self {
        Self { properties, random, missing: None, count: 0, used_remote: false }
    }

    fn finish(mut self, text: &str) -> Result<Filled, &'static str> {
        Ok(Filled { text: self.fill(text, 0)?, missing: self.missing })
    }

    fn fill(&mut self, text: &str, depth: usize) -> Result<String, &'static str> {
        let (mut filled, mut rest) = (String::new(), text);
        while let Some((before, after)) = rest.split_once("${")
            && let Some(end) = outside_braces(after, '}')
        {
            self.count += 1;
            if depth > MAX_DEPTH || self.count > MAX_PLACEHOLDERS || filled.len() > MAX_BYTES {
                return Err("its placeholders refer to each other in a circle, or grow too large");
            }
            let inner = &after[..end];
            // The sidecar's own files are older than this escape, which came with Spring 6.2.
            if let Some(before) = before.strip_suffix('\\').filter(|_| self.random.is_some()) {
                (filled, rest) = (format!("{filled}{before}${{{inner}}}"), &after[end + 1..]);
                continue;
            }
            let (name, default) = match outside_braces(inner, ':') {
                Some(colon) => (&inner[..colon], Some(&inner[colon + 1..])),
                None => (inner, None),
            };
            let name = self.fill(name, depth + 1)?;
            filled += before;
            filled += &match self.look_up(&name).or(default.map(String::from)) {
                Some(value) => self.fill(&value, depth + 1)?,
                None => {
                    self.missing.get_or_insert(name);
                    format!("${{{inner}}}")
                }
            };
            rest = &after[end + 1..];
        }
        Ok(filled + rest)
    }

    fn look_up(&mut self, name: &str) -> Option<String> {
        let is_variable = !name.contains(|c: char| c.is_lowercase() || c == '.');
        let key = if is_variable { Key::of_variable(name) } else { Key::parse(name) };
        let is_meant = |property: &&Property| match property.place.file {
            // So that `server.port: ${SERVER_PORT:80}` does not find itself.
            _ if is_variable => property.place.key == name,
            None => Key::of_variable(&property.place.key).spells(&key),
            // Nor does `base.path: ${base_path:}`.
            Some(_) => name.contains('.') || !name.contains('_') || property.place.key == name,
        };
        let (properties, letters) = (self.properties, key.letters());
        if let Some(property) =
            properties.find(&letters).iter().map(|id| properties.get(*id)).rfind(is_meant)
        {
            property.is_read.set(true);
            self.used_remote |= is_remote(&property.place);
            return Some(property.value.clone());
        }
        match (letters.as_str(), name.strip_prefix("random."), &mut self.random) {
            ("springcloudclientipaddress", ..) => Some(own::IP.into()),
            ("springcloudclienthostname", ..) => Some(own::HOST_NAME.into()),
            ("pid", _, None) => Some(own::RANDOM.into()),
            ("username", ..) => self.look_up("USER"),
            (_, Some(kind), Some(random)) => Some(random_of(kind, random)),
            (_, kind, _) => Some(random_in(kind?, &mut Rng::new()).unwrap_or(own::RANDOM.into())),
        }
    }
}

fn random_of(kind: &str, random: &mut Rng) -> String {
    let hex = format!("{:032x}", random.u128(..));
    match kind {
        "int" => random.i32(..).to_string(),
        "long" => random.i64(..).to_string(),
        "uuid" => {
            format!(
                "{}-{}-4{}-a{}-{}",
                &hex[..8],
                &hex[8..12],
                &hex[13..16],
                &hex[17..20],
                &hex[20..]
            )
        }
        _ => random_in(kind, random).unwrap_or(hex),
    }
}

/// `int(10)` or `int[5,10]`, where the end is left out.
fn random_in(kind: &str, random: &mut Rng) -> Option<String> {
    let range = kind.split(['(', '[', ')', ']']).nth(1)?;
    let (start, end) = range.split_once(',').unwrap_or(("0", range));
    let (start, end): (i64, i64) = (start.trim().parse().ok()?, end.trim().parse().ok()?);
    (start < end).then(|| random.i64(start..end).to_string())
}

fn outside_braces(text: &str, wanted: char) -> Option<usize> {
    let mut depth = 0_i32;
    text.find(|c| {
        let is_found = depth == 0 && c == wanted;
        depth += i32::from(c == '{') - i32::from(c == '}');
        is_found
    })
}
