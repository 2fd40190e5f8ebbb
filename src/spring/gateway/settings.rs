//! What all of Gateway's routes share: its keys, and the user's waivers.

use serde_json::Value;

use super::definition::Definition;
use crate::spring::{
    native,
    read::{PropertyId, Scope},
};

/// Where one release or another keeps its keys, the newest first.
const HOMES: [&str; 4] = ["server.webflux", "", "server.webmvc", "mvc"];

/// Why rules are not valid, in words that repeat none of their values: a caller gets to read them.
pub fn check(rules: &Value) -> Result<(), String> {
    native::check(rules).map(drop).map_err(|problem| match problem.cause.contains('"') {
        true => "has a value that the sidecar cannot use".into(),
        false => format!("cannot be converted ({})", problem.cause),
    })
}

pub struct Gateway<'a> {
    pub root: Scope<'a>,
    pub homes: [Scope<'a>; 4],
    /// `None` stands for all.
    waived: Option<&'a [String]>,
}

impl<'a> Gateway<'a> {
    pub fn new(root: &Scope<'a>, waived: &'a [String]) -> Self {
        let homes = HOMES.map(|home| root.at("spring.cloud.gateway").at(home));
        Self { root: root.clone(), homes, waived: Some(waived) }
    }

    /// For a route that is turned off.
    pub fn waiving_all(&self) -> Self {
        Self { root: self.root.clone(), homes: self.homes.clone(), waived: None }
    }

    /// In the first home that has it.
    pub fn at(&self, key: &str) -> Scope<'a> {
        self.homes.iter().find(|home| home.has(key)).unwrap_or(&self.homes[0]).at(key)
    }

    pub fn note(&self, id: PropertyId, text: impl std::fmt::Display) {
        self.root.properties.note(id, text);
    }

    /// What comes before the pattern of every `Path`.
    pub fn base_path(&self) -> String {
        let given = self.root.text("spring.webflux.base-path").map(|found| found.value);
        let given = given.unwrap_or_default();
        given
            .split('/')
            .filter(|segment| !segment.is_empty())
            .flat_map(|segment| ["/", segment])
            .collect()
    }

    /// A route's filters with the default ones. Gateway numbers both lists from one, and sorts them
    /// together by those numbers.
    pub fn with_default_filters(&self, own: Vec<Definition>) -> Vec<Definition> {
        let default = Definition::list(&self.at("default-filters"));
        let mut all: Vec<_> =
            default.into_iter().enumerate().chain(own.into_iter().enumerate()).collect();
        all.sort_by_key(|(position, _)| *position);
        all.into_iter().map(|(_, filter)| filter).collect()
    }

    /// For a filter, predicate or key that cannot be honoured: the reason that its route gives to
    /// every call, unless the user has waived it.
    pub fn refusal(&self, kind: &str, name: &str, id: PropertyId, cause: &str) -> Option<String> {
        let is_waived = |waived: &String| waived.trim().eq_ignore_ascii_case(name);
        let reason = match (name, self.waived?.iter().any(is_waived)) {
            ("", _) => format!("a {kind} has no valid name"),
            // Without it, the route would take every call.
            ("Path", _) => format!("the {kind} {name} {cause}"),
            (_, true) => return None,
            _ => format!(
                "the {kind} {name} {cause}; to go on without it, pass --spring-waive {name}"
            ),
        };
        self.note(id, format_args!("its calls are refused, as {reason}"));
        Some(reason)
    }
}
