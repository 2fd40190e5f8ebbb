//! Loading properties in Spring Boot's order: files, their imports and profiles, then the
//! environment.

use super::{
    activation::active_profiles,
    environment,
    files::{self, Group},
    imports::Request,
    inputs::Inputs,
    key::{Key, letters},
    layers::{Found, IMPORT_KEY, Layer, Origin, Pass},
    location::{Kind, Location},
    maven, placeholders,
    properties::{Document, Properties, Property, is_remote},
};
use crate::document::Problem;

const NAME_KEY: &str = "spring.application.name";
/// The keys by which a bootstrap file shows that it has each client.
const BOOTSTRAP_KEYS: [(Kind, &str); 3] = [
    (Kind::Consul, "spring.cloud.consul.config"),
    (Kind::Nacos, "spring.cloud.nacos.config"),
    (Kind::ConfigServer, "spring.cloud.config"),
];

const OVERRIDE_KEYS: [&str; 3] = ["allow-override", "override-none", "override-system-properties"];
/// Like those, these share a client's prefix, and are no sign of it.
const NO_CLIENTS_KEYS: [&str; 2] = ["server", "import-check"];

pub fn load(inputs: &Inputs<'_>) -> Result<Properties, Problem> {
    let Loaded { layers, found, .. } = layers(inputs, &[])?;
    let properties = Properties::new(layers.iter().map(|layer| &layer.document));
    note_mavens_tokens(&properties);
    let Some(imports) = inputs.imports else { return Ok(properties) };

    let listed = properties.under(&Key::parse(IMPORT_KEY).letters()).into_iter().map(|(id, _)| id);
    for id in found.read.iter().flat_map(|letters| properties.find(letters)).copied().chain(listed)
    {
        properties.get(id).is_read.set(true);
    }
    let config = properties.root().at("spring.cloud.config");
    let is_asked = imports
        .report
        .borrow()
        .asked
        .iter()
        .any(|one| matches!(one.request, Request::ConfigServer(_)));
    if let Some(id) = config.first("uri").or(config.first("discovery"))
        && !is_asked
        && !found.kinds.contains(&Kind::ConfigServer)
        && imports.report.borrow().lacks.is_empty()
        && ["enabled", "discovery.enabled"].iter().all(|key| config.set_to(key, false).is_none())
    {
        let note =
            "no settings are fetched from it; for that, add spring.config.import: 'configserver:'";
        properties.note(id, note);
    }
    let info = properties.under("info").into_iter().map(|(id, _)| properties.get(id));
    let is_secret = |one: &&Property| {
        is_remote(&one.place) || placeholders::uses_remote(&properties, &one.value)
    };
    imports.report.borrow_mut().withheld =
        info.filter(is_secret).map(|one| one.place.clone()).collect();
    Ok(properties)
}

/// Whoever needs the key of one refuses it.
fn note_mavens_tokens(properties: &Properties) {
    for (id, _) in properties.under("") {
        let Property { place, value, .. } = properties.get(id);
        if place.file.is_some() && !is_remote(place) && maven::is_unfilled(value) {
            properties.note(id, format_args!("it stays as written. {}", maven::ADVICE));
        }
    }
}

pub struct Loaded {
    /// A later one wins.
    pub layers: Vec<Layer>,
    /// How many of the first are the named files' and their imports, if `sources` are given.
    pub before_sources: usize,
    found: Found,
}

/// `sources` take the place of the servers that the files name.
pub fn layers(inputs: &Inputs<'_>, sources: &[Location]) -> Result<Loaded, Problem> {
    let (groups, environment) =
        (files::groups(inputs.paths)?, environment::documents(&inputs.environment)?);
    let loader = Loader { inputs, sources, groups, environment };
    let (local, active) = loader.settle(&loader.pass(None, None)?.layers)?;
    let Some(imports) = inputs.imports else { return Ok(local) };

    let mut loaded = loader.with_remote(&local, &active)?;
    // A Config Server may say which profiles are active, and is then asked again.
    if loaded.layers.iter().any(|layer| layer.origin == Origin::Remote && layer.is_unconditional) {
        let (local, chosen) = loader.settle(&loaded.layers)?;
        if chosen != active {
            loaded = loader.with_remote(&local, &chosen)?;
        }
    }
    hide_own_variables(&mut loaded.layers);
    let mut report = imports.report.borrow_mut();
    for lack in std::mem::take(&mut loaded.found.lacks) {
        if !report.lacks.contains(&lack) {
            report.lacks.push(lack);
        }
    }
    report.notes = std::mem::take(&mut loaded.found.notes);
    Ok(loaded)
}

struct Loader<'a> {
    inputs: &'a Inputs<'a>,
    sources: &'a [Location],
    groups: Vec<Group>,
    environment: Vec<Document>,
}

impl Loader<'_> {
    /// The local layers, and the profiles that `first` leads to. Only what holds whatever the
    /// profiles can say which they are, but a profile may include more.
    fn settle(&self, first: &[Layer]) -> Result<(Loaded, Vec<String>), Problem> {
        let unconditional = first.iter().filter(|layer| layer.is_unconditional);
        let base = Properties::new(unconditional.map(|layer| &layer.document));
        let mut included = Vec::new();
        loop {
            let active = active_profiles(&base, self.inputs.profiles, &included)?;
            let local = self.pass(Some(&active), None)?;
            let includes = |layer: &Layer| {
                Properties::new([&layer.document]).root().list("spring.profiles.include")
            };
            let files = local.layers.iter().filter(|layer| layer.origin != Origin::Environment);
            let more = files.filter_map(includes).flat_map(|found| found.value);
            let more: Vec<_> = more.filter(|name| !active.contains(name)).collect();
            if more.is_empty() {
                return Ok((local, active));
            }
            included.extend(more);
        }
    }

    fn with_remote(&self, local: &Loaded, active: &[String]) -> Result<Loaded, Problem> {
        let files = local.layers.iter().filter(|layer| layer.origin != Origin::Environment);
        let mut clients: Vec<_> = files.map(|layer| layer.document.clone()).collect();
        // A file's own imports keep to its own name.
        let at = if self.sources.is_empty() { 0 } else { clients.len() };
        clients.splice(at..at, given_name(self.inputs));
        self.pass(Some(active), Some(&clients))
    }

    fn pass(
        &self,
        active: Option<&[String]>,
        clients: Option<&[Document]>,
    ) -> Result<Loaded, Problem> {
        let Self { inputs, sources, groups, environment } = self;
        let (imports, is_given, found) = (inputs.imports, inputs.is_given, Found::default());
        let own_clients = clients.filter(|_| sources.is_empty());
        let mut pass = Pass {
            active,
            environment,
            imports,
            clients: own_clients,
            is_from_flag: false,
            is_given,
            found,
        };
        let mut layers = pass.named(groups)?;
        let mut before_sources = 0;
        if !sources.is_empty() {
            (pass.clients, pass.is_from_flag, before_sources) = (clients, true, layers.len());
            pass.found.lacks.clear();
            let place = Problem::at("--app-config", "");
            layers.extend(
                pass.listed(sources.iter().map(|one| (one.clone(), place.clone())).collect())?,
            );
        }
        let files = layers.len();
        layers.extend(environment.iter().map(|document| Layer {
            document: document.clone(),
            origin: Origin::Environment,
            is_unconditional: true,
        }));
        if own_clients.is_some() {
            let fetched = bootstrap(&mut pass, &layers)?;
            if !fetched.is_empty() {
                let keys =
                    OVERRIDE_KEYS.map(|key| Key::parse(&format!("spring.cloud.config.{key}")));
                pass.found.read.extend(keys.iter().map(Key::letters));
            }
            let at = rank(&fetched, files, layers.len());
            layers.splice(at..at, fetched);
        }
        Ok(Loaded { layers, before_sources, found: pass.found })
    }
}

pub fn given_name(inputs: &Inputs<'_>) -> Option<Document> {
    let name = inputs.imports?.name.clone()?;
    Some(Document { source: Some("--name".into()), pairs: vec![(NAME_KEY.into(), name, 0)] })
}

/// Spring goes by the jars, and this by the keys.
fn bootstrap(pass: &mut Pass<'_>, layers: &[Layer]) -> Result<Vec<Layer>, Problem> {
    let among = |origins: &[Origin]| {
        let chosen = layers.iter().filter(|layer| origins.contains(&layer.origin));
        Properties::new(chosen.map(|layer| &layer.document))
    };
    let local = among(&[Origin::Bootstrap, Origin::File, Origin::Environment]);
    let switches = ["spring.cloud.bootstrap.enabled", "spring.config.use-legacy-processing"];
    let keys = match switches.into_iter().find_map(|key| local.root().switch(key)) {
        Some(switch) if switch.value => local,
        None if layers.iter().any(|layer| layer.origin == Origin::Bootstrap) => {
            among(&[Origin::Bootstrap, Origin::Environment])
        }
        _ => return Ok(Vec::new()),
    };
    let mut fetched = Vec::new();
    for (kind, prefix) in BOOTSTRAP_KEYS {
        let all = keys.under(&Key::parse(prefix).letters());
        let is_clients = |rest: &[String]| {
            let mut others = OVERRIDE_KEYS.iter().chain(&NO_CLIENTS_KEYS);
            rest.first().is_some_and(|first| others.all(|key| letters(key) != letters(first)))
        };
        let first = all.iter().find(|(_, rest)| is_clients(rest));
        if let Some((id, _)) = first.filter(|_| !pass.found.kinds.contains(&kind)) {
            fetched.extend(pass.bootstrapped(kind, &keys.problem(*id, ""))?);
        }
    }
    Ok(fetched)
}

/// Where bootstrap's remote layers go, which only they may say: at the top, unless they allow the
/// environment or everything to override them.
fn rank(fetched: &[Layer], below_environment: usize, top: usize) -> usize {
    let remote = Properties::new(fetched.iter().map(|layer| &layer.document));
    let keys = remote.root().at("spring.cloud.config");
    match OVERRIDE_KEYS.map(|key| keys.switch(key).map(|found| found.value)) {
        [Some(false), ..] => top,
        [_, Some(true), _] => 0,
        [.., Some(false)] => below_environment,
        _ => top,
    }
}

/// They hold the sidecar's credentials, so a server's placeholder gets none that no file names.
fn hide_own_variables(layers: &mut [Layer]) {
    if layers.iter().all(|layer| layer.origin != Origin::Remote) {
        return;
    }
    let (environment, files): (Vec<_>, Vec<_>) = layers
        .iter_mut()
        .filter(|layer| layer.origin != Origin::Remote)
        .partition(|layer| layer.document.source.is_none());
    let is_named = |name: &str| {
        files.iter().flat_map(|layer| &layer.document.pairs).any(|(_, text, _)| text.contains(name))
    };
    for layer in environment {
        layer.document.pairs.retain(|(name, ..)| !name.starts_with("OUTRIGGER_") || is_named(name));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spring::read::imports::{Imports, Request, Servers};

    /// What a bootstrap file would ask for.
    fn asked(text: &str) -> Vec<String> {
        let (directory, imports) = (tempfile::tempdir().unwrap(), Imports::new(None, &|_| None));
        std::fs::write(directory.path().join("bootstrap.yml"), text).unwrap();
        let (paths, is_given) = (&[directory.path().into()], &|_: &str| false);
        let environment = Vec::new();
        load(&Inputs {
            paths,
            profiles: &[],
            waived: &[],
            environment,
            is_given,
            imports: Some(&imports),
        })
        .unwrap();
        let shown = |request| match request {
            Request::ConfigServer(one) => match one.servers {
                Servers::Listed(urls) => format!("{}{}/{}", urls[0], one.name, one.profiles),
                Servers::Discovered(service) => service,
            },
            Request::Nacos(one) => format!("{}/{}", one.group, one.data_id),
            Request::Consul(one) => format!("{}{}", one.agent.unwrap(), one.key),
        };
        imports.report.take().asked.into_iter().map(|import| shown(import.request)).collect()
    }

    #[test]
    fn each_client_has_springs_defaults() {
        let config_server = asked("spring.cloud.config.fail-fast: true");
        assert_eq!(config_server, ["http://localhost:8888/application/default"]);
        assert_eq!(asked("spring.cloud.config.discovery.enabled: true"), ["configserver"]);
        assert_eq!(
            asked("spring: {application.name: a, cloud.nacos.config: {shared-dataids: b.yml}}"),
            ["DEFAULT_GROUP/b.yml", "DEFAULT_GROUP/a", "DEFAULT_GROUP/a.properties"]
        );
        assert_eq!(
            asked("spring: {application.name: a, cloud.consul.config.enabled: true}"),
            ["http://localhost:8500/config/application/", "http://localhost:8500/config/a/"]
        );
    }

    #[test]
    fn keys_that_only_share_a_clients_prefix_ask_for_nothing() {
        let keys = "{override-none: true, import-check.enabled: false, server.git.uri: x}";
        assert_eq!(asked(&format!("spring.cloud.config: {keys}")), [""; 0]);
    }
}
