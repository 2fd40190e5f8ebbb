//! Loading properties in Spring Boot's order: files, their profiles, then the environment.

mod formats;
mod inputs;
mod key;
mod placeholders;
mod profiles;
mod properties;
mod scope;

use std::path::{Path, PathBuf};

pub use inputs::Inputs;
pub use key::letters;
pub use properties::{Properties, PropertyId};
pub use scope::{Found, Scope, parse_duration};

use self::{formats::Pair, properties::Document};
use crate::document::Problem;

/// A later one wins.
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "properties"];
const MAX_PROFILES: usize = 64;
const JSON_VARIABLE: &str = "SPRING_APPLICATION_JSON";

pub fn load(inputs: &Inputs<'_>) -> Result<Properties, Problem> {
    let overrides = from_environment(&inputs.environment)?;
    let groups = groups(inputs.paths)?;
    let plain = groups.iter().map(|files| documents(files)).collect::<Result<Vec<_>, _>>()?;

    // Only what holds whatever the profiles can say which they are, but a profile may include more.
    let unconditional = plain.iter().flatten().filter(|document| conditions(document).is_none());
    let (base, mut included) = (Properties::new(unconditional.chain(&overrides)), Vec::new());
    loop {
        let active = active_profiles(&base, inputs.profiles, &included)?;
        let mut chosen = Vec::new();
        for (files, plain) in groups.iter().zip(&plain) {
            let mut all = plain.clone();
            for profile in &active {
                let mut variants: Vec<_> =
                    files.iter().flat_map(|file| variants(file, profile)).collect();
                variants.dedup();
                all.extend(documents(&variants)?);
            }
            for document in all {
                if applies(&document, &active, &overrides)? {
                    chosen.push(document);
                }
            }
        }
        let includes =
            |document| Properties::new([document]).root().list("spring.profiles.include");
        let more = chosen.iter().filter_map(includes).flat_map(|found| found.value);
        let more: Vec<_> = more.filter(|name| !active.contains(name)).collect();
        if more.is_empty() {
            return Ok(Properties::new(chosen.iter().chain(&overrides)));
        }
        included.extend(more);
    }
}

/// The files to read, in groups whose profile variants come after the whole group. A
/// `bootstrap` file is where Spring Cloud apps often keep their name.
fn groups(paths: &[PathBuf]) -> Result<Vec<Vec<PathBuf>>, Problem> {
    let mut groups = Vec::new();
    for path in paths {
        let named = |directory: &Path, stem| existing(&directory.join(stem), "");
        let (bootstrap, own) = match (path.parent(), path.file_stem()) {
            _ if path.is_dir() => (named(path, "bootstrap"), named(path, "application")),
            (Some(directory), Some(stem)) if stem == "application" => {
                (named(directory, "bootstrap"), vec![path.clone()])
            }
            _ => (Vec::new(), vec![path.clone()]),
        };
        if bootstrap.is_empty() && own.is_empty() {
            return Err(Problem::new("it has no application.yml or .properties").in_file(path));
        }
        groups.insert(0, bootstrap);
        groups.push(own);
    }
    Ok(groups)
}

fn variants(file: &Path, profile: &str) -> Vec<PathBuf> {
    existing(&file.with_extension(""), &format!("-{profile}"))
}

fn existing(stem: &Path, suffix: &str) -> Vec<PathBuf> {
    let named = |extension| {
        let mut name = stem.as_os_str().to_owned();
        name.push(format!("{suffix}.{extension}"));
        PathBuf::from(name)
    };
    EXTENSIONS.into_iter().map(named).filter(|path| path.is_file()).collect()
}

fn documents(files: &[PathBuf]) -> Result<Vec<Document>, Problem> {
    let mut all = Vec::new();
    for file in files {
        let document = |pairs| Document { source: Some(file.display().to_string()), pairs };
        all.extend(formats::read(file)?.into_iter().map(document));
    }
    Ok(all)
}

fn from_environment(variables: &[(String, String)]) -> Result<Vec<Document>, Problem> {
    let (json, plain): (Vec<_>, Vec<_>) =
        variables.iter().partition(|(name, value)| name == JSON_VARIABLE && !value.is_empty());
    let mut pairs: Vec<Pair> =
        plain.into_iter().map(|(n, value)| (n.clone(), value.clone(), 0)).collect();
    pairs.sort();
    let mut all = vec![Document { source: None, pairs }];
    for (name, text) in json {
        let read = formats::yaml(text).map_err(|problem| problem.in_file(name.as_ref()))?;
        all.extend(read.into_iter().map(|pairs| Document { source: Some(name.clone()), pairs }));
    }
    Ok(all)
}

fn active_profiles(
    properties: &Properties,
    given: &[String],
    included: &[String],
) -> Result<Vec<String>, Problem> {
    let scope = properties.root().at("spring.profiles");
    let names = |key: &str| scope.list(key).map(|found| found.value).unwrap_or_default();
    let mut waiting =
        [names("include"), if given.is_empty() { names("active") } else { given.into() }].concat();
    if waiting.is_empty() {
        waiting = scope.list("default").map_or(vec!["default".into()], |found| found.value);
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
fn conditions(document: &Document) -> Option<Properties> {
    let own = Properties::new([document]);
    let keys = ["spring.config.activate.on-profile", "spring.profiles", PLATFORM];
    keys.iter()
        .any(|key| own.root().list(key).is_some_and(|found| !found.value.is_empty()))
        .then_some(own)
}

fn applies(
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
