//! Which profiles are active, and which documents apply under them.

use super::{
    profiles,
    properties::{Document, Properties},
};
use crate::document::Problem;

const MAX_PROFILES: usize = 64;
/// The profile that is active when no other is.
pub const DEFAULT_PROFILE: &str = "default";

pub fn active_profiles(
    properties: &Properties,
    given: &[String],
    included: &[String],
) -> Result<Vec<String>, Problem> {
    let scope = properties.root().at("spring.profiles");
    let names = |key: &str| scope.list(key).map(|found| found.value).unwrap_or_default();
    let mut waiting =
        [names("include"), if given.is_empty() { names("active") } else { given.into() }].concat();
    if waiting.is_empty() {
        waiting = scope.list("default").map_or(vec![DEFAULT_PROFILE.into()], |found| found.value);
    }
    waiting.extend_from_slice(included);
    waiting.reverse();
    let mut active = Vec::new();
    while let Some(name) = waiting.pop() {
        if name.contains(['/', '\\']) || active.len() >= MAX_PROFILES {
            let cause = format!("there may be {MAX_PROFILES} profiles, with no slash in a name");
            return Err(Problem::at("spring.profiles", cause));
        }
        if !active.contains(&name) {
            waiting.extend(names(&format!("group.{name}")).into_iter().rev());
            active.push(name);
        }
    }
    properties.first_problem().map(|()| active)
}

const PLATFORM: &str = "spring.config.activate.on-cloud-platform";

/// The document's own properties, if any of them makes it conditional.
pub fn conditions(document: &Document) -> Option<Properties> {
    let own = Properties::new([document]);
    let keys = ["spring.config.activate.on-profile", "spring.profiles", PLATFORM];
    keys.iter()
        .any(|key| own.root().list(key).is_some_and(|found| !found.value.is_empty()))
        .then_some(own)
}

pub fn applies(
    document: &Document,
    active: &[String],
    environment: &[Document],
) -> Result<bool, Problem> {
    let Some(own) = conditions(document) else { return Ok(true) };
    let root = own.root();
    let mut holds = root.text(PLATFORM).is_none_or(|platform| {
        let is_in_cluster = Properties::new(environment).root().has("kubernetes.service.host");
        platform.value.eq_ignore_ascii_case(if is_in_cluster { "kubernetes" } else { "none" })
    });
    if let Some(listed) =
        root.list("spring.config.activate.on-profile").or(root.list("spring.profiles"))
    {
        let values: Option<Vec<_>> =
            listed.value.iter().map(|one| profiles::holds(one, active)).collect();
        let cause = "it is no profile expression, such as prod & !eu";
        holds &= values.ok_or_else(|| own.problem(listed.id, cause))?.contains(&true);
    }
    own.first_problem().map(|()| holds)
}
