//! Documents and what they import, in the order in which Spring Boot lets them win.
//!
//! Spring reads in two phases, before and after it knows the profiles. Among the imports of one
//! document, those of the second phase beat those of the first. And what an import has for a
//! profile is lifted one level, so that it also beats the profile variants of the importing file.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use super::{
    activation::{applies, conditions},
    files::{self, File, Group},
    imports::{Import, Imports, Need},
    key::Key,
    location::{Kind, Location},
    placeholders,
    properties::{Document, Properties},
    remote::{self, Client},
};
use crate::document::Problem;

const MAX_FILES: usize = 256;
pub const IMPORT_KEY: &str = "spring.config.import";

#[derive(Clone)]
pub struct Layer {
    pub document: Document,
    pub origin: Origin,
    /// Whether it holds whatever the profiles, and so may say which they are.
    pub is_unconditional: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Bootstrap,
    File,
    Environment,
    Remote,
}

struct Node {
    layer: Layer,
    /// Whether Spring reads it in its second phase.
    is_late: bool,
    is_profile_specific: bool,
}

/// A node and all that it imports.
struct Branch {
    layers: Vec<Layer>,
    is_profile_specific: bool,
}

/// One reading of the files, under one set of profiles.
pub struct Pass<'a> {
    /// `None` before they are known.
    pub active: Option<&'a [String]>,
    pub environment: &'a [Document],
    pub imports: Option<&'a Imports<'a>>,
    /// The settings of the servers' clients. Without them, no server's documents are looked at.
    pub clients: Option<&'a [Document]>,
    /// Whether it has come to the locations of `--app-config`.
    pub is_from_flag: bool,
    pub is_given: &'a dyn Fn(&str) -> bool,
    pub found: Found,
}

#[derive(Default)]
pub struct Found {
    /// The documents of the named files, for placeholders in locations.
    named: Vec<Document>,
    class_path: PathBuf,
    files: HashSet<PathBuf>,
    pub kinds: Vec<Kind>,
    /// The letters of the keys that the clients have read.
    pub read: Vec<String>,
    pub lacks: Vec<(Problem, Need)>,
    pub notes: Vec<Problem>,
}

impl Pass<'_> {
    /// The named files and their imports, and then the environment's imports.
    pub fn named(&mut self, groups: &[Group]) -> Result<Vec<Layer>, Problem> {
        let mut all = Vec::new();
        for group in groups {
            let origin = if group.is_bootstrap { Origin::Bootstrap } else { Origin::File };
            let variants = self.active.into_iter().flatten().flat_map(|one| group.variants(one));
            let mut variants: Vec<_> = variants.collect();
            variants.dedup();
            let mut nodes = Vec::new();
            for (files, is_variant) in [(group.plain(), false), (variants, true)] {
                for file in files {
                    self.found.files.extend(file.path.canonicalize());
                    nodes.extend(self.nodes(file.documents()?, origin, true, is_variant)?);
                }
            }
            self.found.named.extend(nodes.iter().map(|node| node.layer.document.clone()));
            all.push((group.files.first().and_then(|file| file.parent()), nodes));
        }
        let mut layers = Vec::new();
        for (directory, nodes) in all {
            if let Some(directory) = directory {
                self.found.class_path = directory.into();
            }
            layers.extend(flat(self.arrange(nodes)?));
        }
        for document in self.environment {
            let locations = self.locations(document);
            layers.extend(self.listed(locations)?);
        }
        Ok(layers)
    }

    /// What is imported from outside any file. Each location comes with its place, for an error.
    pub fn listed(&mut self, locations: Vec<(Location, Problem)>) -> Result<Vec<Layer>, Problem> {
        let document = Document { source: None, pairs: Vec::new() };
        let nobody = Layer { document, origin: Origin::File, is_unconditional: true };
        let nodes = self.import_all(locations, &nobody)?;
        Ok(flat(self.arrange(nodes)?))
    }

    /// What the older bootstrap keys fetch from one kind of server.
    pub fn bootstrapped(&mut self, kind: Kind, place: &Problem) -> Result<Vec<Layer>, Problem> {
        let nodes = self.fetched(kind, None, place, false)?;
        Ok(nodes.into_iter().map(|node| node.layer).collect())
    }

    fn nodes(
        &self,
        documents: Vec<Document>,
        origin: Origin,
        is_early: bool,
        is_variant: bool,
    ) -> Result<Vec<Node>, Problem> {
        let (mut nodes, is_late) = (Vec::new(), is_variant || !is_early);
        for document in documents {
            let is_plain = conditions(&document).is_none();
            let holds = |active| applies(&document, active, self.environment);
            if is_plain || self.active.map(holds).transpose()? == Some(true) {
                let layer = Layer { document, origin, is_unconditional: is_plain && !is_late };
                nodes.push(Node { layer, is_late, is_profile_specific: is_variant });
            }
        }
        Ok(nodes)
    }

    /// It goes from the last, since a file that is imported twice counts where it wins most.
    fn arrange(&mut self, nodes: Vec<Node>) -> Result<Vec<Branch>, Problem> {
        let (mut early, mut late, mut lifted) = (Vec::new(), Vec::new(), Vec::new());
        for Node { layer, is_late, is_profile_specific } in nodes.into_iter().rev() {
            let locations = match layer.origin {
                Origin::Remote => Vec::new(),
                _ => self.locations(&layer.document),
            };
            let imported = self.import_all(locations, &layer)?;
            let (specific, plain): (Vec<_>, _) = self
                .arrange(imported)?
                .into_iter()
                .partition(|branch| branch.is_profile_specific && !is_late);
            lifted.push(Branch { layers: flat(specific), is_profile_specific: false });
            let layers = [layer].into_iter().chain(flat(plain)).collect();
            if is_late { &mut late } else { &mut early }
                .push(Branch { layers, is_profile_specific });
        }
        Ok([early, late, lifted].into_iter().flat_map(|all| all.into_iter().rev()).collect())
    }

    /// No server's value has a part in them, so none can name a file or another server.
    fn locations(&self, document: &Document) -> Vec<(Location, Problem)> {
        if self.imports.is_none() {
            return Vec::new();
        }
        let own = Properties::new([document]);
        let listed = own.under(&Key::parse(IMPORT_KEY).letters());
        if listed.is_empty() {
            return Vec::new();
        }
        let local = self.clients.unwrap_or(&self.found.named);
        let known = Properties::new([document].into_iter().chain(local).chain(self.environment));
        let mut all = Vec::new();
        for (id, index) in listed {
            let written = &own.get(id).value;
            let text = placeholders::fill(&known, written).map_or(written.clone(), |one| one.text);
            let locations = match index {
                [] => Location::list(&text),
                // YAML takes `- optional:configserver:` for a key.
                [_, key @ ..] if !key.is_empty() => {
                    vec![Location::parse(&format!("{}:{text}", key.join(".")))]
                }
                _ if text.trim().is_empty() => continue,
                _ => vec![Location::parse(&text)],
            };
            all.extend(locations.into_iter().map(|location| (location, own.problem(id, ""))));
        }
        all
    }

    fn import_all(
        &mut self,
        locations: Vec<(Location, Problem)>,
        parent: &Layer,
    ) -> Result<Vec<Node>, Problem> {
        let mut all = Vec::new();
        for (location, place) in locations.into_iter().rev() {
            let need = if location.is_optional { Need::Optional } else { Need::Required };
            let because = |cause: &str| Problem { cause: cause.into(), ..place.clone() };
            match location.kind {
                Kind::Other => self.found.notes.push(because(
                    "it has no effect; only configserver:, nacos:, consul: and files are imported",
                )),
                _ if location.rest.contains("${") => {
                    self.found.lacks.push((because("it holds a ${…} that nothing sets"), need));
                }
                kind if location.is_remote() => {
                    self.found.kinds.push(kind);
                    all.push(self.fetched(
                        kind,
                        Some(&location),
                        &place,
                        parent.is_unconditional,
                    )?);
                }
                _ => all.push(self.on_disk(&location, &place, parent)?),
            }
        }
        Ok(all.into_iter().rev().flatten().collect())
    }

    fn on_disk(
        &mut self,
        location: &Location,
        place: &Problem,
        parent: &Layer,
    ) -> Result<Vec<Node>, Problem> {
        let beside = parent.document.source.as_ref().and_then(|file| Path::new(file).parent());
        let (base, rest) = match (location.kind, location.rest.as_str()) {
            (Kind::ClassPath, rest) => {
                (self.found.class_path.clone(), rest.trim_start_matches('/'))
            }
            (Kind::Relative, rest) => (beside.unwrap_or(Path::new("")).into(), rest),
            (_, rest) => (PathBuf::new(), rest.strip_prefix("//").unwrap_or(rest)),
        };
        let (origin, is_early) = (parent.origin, parent.is_unconditional);
        if location.kind == Kind::ConfigTree {
            let roots = files::expand(Path::new(rest)).into_iter().filter(|root| root.is_dir());
            let trees =
                roots.map(|root| files::config_tree(&root)).collect::<Result<Vec<_>, _>>()?;
            self.miss(trees.is_empty(), location, place, Path::new(rest));
            // Its files are values, and none of them is an import.
            let nodes = self.nodes(trees, origin, is_early, false)?;
            return Ok(nodes.into_iter().map(without_imports).collect());
        }
        let names = || rest.split(';').map(|name| name.trim().trim_start_matches("file:"));
        let profiles = self.active.into_iter().flatten().map(|profile| Some(profile.as_str()));
        let mut nodes = Vec::new();
        for (profile, name) in
            [None].into_iter().chain(profiles).flat_map(|one| names().map(move |name| (one, name)))
        {
            let found = files::imported(&base, name, profile);
            self.miss(found.is_none() && profile.is_none(), location, place, &base.join(name));
            for file in found.unwrap_or_default() {
                if self.is_new(&file, place)? {
                    nodes.extend(self.nodes(
                        file.documents()?,
                        origin,
                        is_early,
                        profile.is_some(),
                    )?);
                }
            }
        }
        Ok(nodes)
    }

    /// Spring reads a file once, which also ends a circle of imports.
    fn is_new(&mut self, file: &File, place: &Problem) -> Result<bool, Problem> {
        if self.found.files.len() >= MAX_FILES {
            let cause = format!("more than {MAX_FILES} files are imported");
            return Err(Problem { cause, ..place.clone() });
        }
        Ok(self.found.files.insert(file.path.canonicalize().unwrap_or(file.path.clone())))
    }

    fn miss(&mut self, is_missing: bool, location: &Location, place: &Problem, path: &Path) {
        if !is_missing || location.is_optional {
            return;
        }
        let because = |cause| Problem { cause, ..place.clone() };
        // It may be the rest of a URL, whose password has a comma.
        let path = if location.rest.contains('@') { Path::new("…@…") } else { path };
        // Spring may have found it in a jar.
        if location.kind == Kind::ClassPath {
            self.found.notes.push(because(format!("it has no effect; there is no {path:?}")));
        } else {
            self.found.lacks.push((because(format!("there is no {path:?}")), Need::Required));
        }
    }

    /// Without a `location`, it is for the bootstrap keys.
    fn fetched(
        &mut self,
        kind: Kind,
        location: Option<&Location>,
        place: &Problem,
        is_early: bool,
    ) -> Result<Vec<Node>, Problem> {
        let (Some(imports), Some(clients), Some(active)) =
            (self.imports, self.clients, self.active)
        else {
            return Ok(Vec::new());
        };
        let properties = Properties::new(clients.iter().chain(self.environment));
        let client = Client {
            root: properties.root(),
            location,
            active,
            class_path: &self.found.class_path,
            is_from_flag: self.is_from_flag,
            is_given: self.is_given,
        };
        let remote::Plan { requests, need, beats_profiles } = remote::plan(kind, &client);
        let all = properties.under("").into_iter().map(|(id, _)| properties.get(id));
        self.found.read.extend(all.filter(|one| one.is_read.get()).map(|one| one.key.letters()));
        let requests = requests.map_err(|cause| Problem { cause, ..place.clone() });
        let requests = match properties.first_problem().and(requests) {
            Ok(requests) => requests,
            Err(problem) => {
                self.found.lacks.push((problem, need));
                return Ok(Vec::new());
            }
        };

        let mut nodes = Vec::new();
        for remote::Planned { request, is_watched, is_profile_specific } in requests {
            let answer = imports.ask(Import { request, need, is_watched })?;
            for source in answer.iter().flat_map(|sources| sources.iter()) {
                let document =
                    Document { source: Some(source.name.clone()), pairs: source.pairs.clone() };
                // A Config Server has chosen by the profiles itself.
                let is_chosen = kind == Kind::ConfigServer;
                if !is_chosen && !applies(&document, active, self.environment)? {
                    continue;
                }
                let own = Properties::new([&document]);
                let cause = "it has no effect; a server's settings cannot import others";
                self.found
                    .notes
                    .extend(own.root().first(IMPORT_KEY).map(|id| own.problem(id, cause)));
                let is_profile_specific =
                    beats_profiles || is_profile_specific || source.is_profile_specific;
                // Only a Config Server is also asked in the first phase.
                let is_unconditional = is_chosen && is_early && !is_profile_specific;
                nodes.push(Node {
                    layer: Layer { document, origin: Origin::Remote, is_unconditional },
                    is_late: !is_unconditional,
                    is_profile_specific,
                });
            }
        }
        Ok(nodes)
    }
}

fn flat(branches: Vec<Branch>) -> Vec<Layer> {
    branches.into_iter().flat_map(|branch| branch.layers).collect()
}

fn without_imports(mut node: Node) -> Node {
    node.layer.document.pairs.retain(|(key, ..)| !key.starts_with(IMPORT_KEY));
    node
}
