//! Patterns in rules. None can take more than linear time, whatever a request holds.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use regex::{Regex, RegexBuilder};

use crate::document::Problem;

/// A regex does not tell its size, so it counts as the first of these that it fits in.
const SIZES: [usize; 5] = [4 << 10, 16 << 10, 64 << 10, 256 << 10, 1 << 20];
const MAX_TOTAL_MIB: usize = 256;

static SHELF: Mutex<Shelf> = Mutex::new(Shelf::new(MAX_TOTAL_MIB << 20));

#[derive(Clone, Debug)]
pub struct Pattern(pub Arc<Regex>);

/// The patterns in use, each compiled once however many services inherit it.
struct Shelf {
    known: BTreeMap<Box<str>, (Weak<Regex>, usize)>,
    total: usize,
    limit: usize,
}

impl Shelf {
    const fn new(limit: usize) -> Self {
        Self { known: BTreeMap::new(), total: 0, limit }
    }

    fn get(&mut self, regex: &str) -> Result<Arc<Regex>, Problem> {
        if let Some(known) = self.known.get(regex).and_then(|(known, _)| known.upgrade()) {
            return Ok(known);
        }
        let (built, size) = compile(regex)?;
        if self.total + size > self.limit {
            self.known.retain(|_, (known, _)| known.strong_count() > 0);
            self.total = self.known.values().map(|(_, size)| size).sum();
        }
        if self.total + size > self.limit {
            return Err(Problem::new(format_args!(
                "the patterns together take more than {MAX_TOTAL_MIB} MiB"
            )));
        }
        let built = Arc::new(built);
        let replaced = self.known.insert(regex.into(), (Arc::downgrade(&built), size));
        self.total += size;
        self.total -= replaced.map_or(0, |(_, size)| size);
        Ok(built)
    }
}

fn compile(regex: &str) -> Result<(Regex, usize), Problem> {
    let mut text = String::new();
    for size in SIZES {
        match RegexBuilder::new(regex).size_limit(size).build() {
            Ok(built) => return Ok((built, size + regex.len())),
            Err(error) => text = error.to_string(),
        }
    }
    // The lines before the last draw the expression again.
    let cause = text.lines().last().unwrap_or_default().trim_start_matches("error: ");
    Err(Problem::new(format_args!("invalid regex: {cause}")))
}

impl Pattern {
    /// Finds `regex` anywhere in a text.
    pub fn anywhere(regex: &str) -> Result<Self, Problem> {
        SHELF.lock().get(regex).map(Self)
    }

    pub fn whole(regex: &str) -> Result<Self, Problem> {
        // Alone first, so that a stray parenthesis cannot pair up with those added here.
        Self::anywhere(regex)?;
        Self::anchored(regex)
    }

    fn anchored(regex: &str) -> Result<Self, Problem> {
        Self::anywhere(&format!("^(?:{regex})$"))
    }

    /// Spring's path patterns: `?`, `*` and `{name}` within a segment, `**` for whole segments.
    pub fn ant(pattern: &str) -> Result<Self, Problem> {
        let mut regex = String::new();
        for (position, segment) in pattern.split('/').enumerate() {
            let slash = if position == 0 { "" } else { "/" };
            regex += &match segment {
                "**" => format!("(?s:{slash}.*)?"),
                _ if segment.starts_with('{') && segment.ends_with('}') => format!("{slash}[^/]+"),
                _ => {
                    let literal = regex::escape(segment);
                    format!("{slash}{}", literal.replace(r"\*", "[^/]*").replace(r"\?", "[^/]"))
                }
            };
        }
        Self::anchored(&regex)
    }

    /// Ignores letter case. `*` stands for any run of what the regex class `any` matches.
    pub fn wildcard(pattern: &str, any: &str) -> Result<Self, Problem> {
        let literal = regex::escape(pattern.trim());
        Self::anchored(&format!("(?i){}", literal.replace(r"\*", &format!("{any}*"))))
    }

    pub fn matches(&self, text: &str) -> bool {
        self.0.is_match(text)
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

/// The whole segments before a pattern's first wildcard, if it has one.
pub fn before_wildcards(pattern: &str) -> Option<&str> {
    let literal = &pattern[..pattern.find(['*', '?', '{'])?];
    Some(literal.rsplit_once('/').map_or("", |(segments, _)| segments))
}

/// What follows `prefix` in `path`, if the prefix ends where a segment does.
pub fn after_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    let length = prefix.bytes().rposition(|byte| byte != b'/').map_or(0, |last| last + 1);
    path.strip_prefix(&prefix[..length]).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ant_patterns_keep_to_segments() {
        for (pattern, matching, other) in [
            ("/users/**", "/users /users/ /users/1/a", "/usersx /a/users"),
            ("/a/*/c", "/a/b/c /a//c", "/a/c /a/b/b/c"),
            ("/**/x.js?n", "/x.json /a/b/x.json", "/ax.json /xxjson"),
            ("/a/{id}", "/a/1", "/a/ /a/1/2"),
        ] {
            let pattern = Pattern::ant(pattern).unwrap();
            assert!(matching.split(' ').all(|path| pattern.matches(path)), "{pattern:?}");
            assert!(!other.split(' ').any(|path| pattern.matches(path)), "{pattern:?}");
        }
    }

    #[test]
    fn patterns_are_shared_and_only_those_in_use_count() {
        let mut shelf = Shelf::new(3 * SIZES[0]);
        let (a, b) = (shelf.get("a+").unwrap(), shelf.get("b+").unwrap());
        assert!(Arc::ptr_eq(&a, &shelf.get("a+").unwrap()));
        assert!(shelf.get("c+").unwrap_err().cause.contains("together"));
        drop(b);
        assert!(shelf.get("c+").is_ok());
    }

    #[test]
    fn a_regex_cannot_break_out_of_its_anchors() {
        assert!(!Pattern::whole("a|b").unwrap().matches("ab"));
        assert_eq!(Pattern::whole("a)|(b").unwrap_err().cause, "invalid regex: unopened group");
    }
}
