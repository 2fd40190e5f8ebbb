//! Paths that name a service.

use std::{collections::BTreeMap, sync::Arc};

use prost::Message;

use super::{
    ByPath, Match, OwnState, PathForm, Pattern, Policy, Route, after_prefix, before_wildcards,
    check::{self, Checked},
};
use crate::{document::Problem, model::ServiceName, proto};

/// The segment of a path that names the service, in an alias without one.
const SERVICE: &str = "/{service}";

#[derive(Debug)]
pub struct Alias {
    pub path: Pattern,
    pub path_form: PathForm,
    /// `None` is the one that the path's segment after `literal_segments` names.
    pub service: Option<ServiceName>,
    /// Those before its first wildcard. As in Zuul, a path without a wildcard has none.
    pub literal_segments: usize,
    pub strips: bool,
    pub unless_service: bool,
    pub matching: Option<Match>,
    /// Whether a path is also tried without the slash at its end.
    pub normalize: bool,
    /// Set if it has keys of its own.
    rules: Option<Arc<Aliased>>,
    /// The same, where the path names a service that the rules list.
    listed: BTreeMap<ServiceName, Arc<Aliased>>,
}

/// A service's rules, with the keys of the alias at `position` laid over them.
#[derive(Debug)]
pub struct Aliased {
    pub position: usize,
    pub policy: Arc<Policy>,
    pub own: OwnState,
    pub routes: Arc<ByPath<Route>>,
}

/// Gives the policy and the routes of a service, or of any that is not listed, under more keys.
type RulesOf<'a> = &'a mut dyn FnMut(
    Option<&ServiceName>,
    Option<&proto::Service>,
    OwnState,
) -> Checked<(Arc<Policy>, Arc<ByPath<Route>>)>;

impl Alias {
    pub(super) fn compile_all(
        from: &[proto::Alias],
        listed: &[ServiceName],
        rules_of: RulesOf<'_>,
    ) -> Checked<ByPath<Self>> {
        let mut positions = 0..;
        let aliases = check::each("aliases", from, |from| {
            let (mut alias, position) =
                (Self::compile(from)?, positions.next().unwrap_or_default());
            let Some(keys) = &from.policy else { return Ok(alias) };
            let identity = proto::Alias { policy: None, ..from.clone() }.encode_to_vec();
            let own = OwnState::default().with(keys, "", &identity)?;
            let mut aliased = |name| {
                let (policy, routes) = rules_of(name, Some(keys), own)?;
                Ok::<_, Problem>(Arc::new(Aliased { position, policy, own, routes }))
            };
            let usual = aliased(alias.service.as_ref())?;
            let each = listed.iter().filter(|_| alias.service.is_none());
            let each = each.map(|name| Ok((name.clone(), aliased(Some(name))?)));
            let each = each.collect::<Checked<_>>()?;
            (alias.rules, alias.listed) = (Some(usual), each);
            Ok(alias)
        })?;
        let starts = from.iter().map(|alias| before_wildcards(&alias.path).unwrap_or(&alias.path));
        Ok(ByPath::new(aliases, starts))
    }

    fn compile(from: &proto::Alias) -> Checked<Self> {
        let path = check::path("path", &from.path)?;
        let literal = before_wildcards(path).unwrap_or_default();
        let service = match from.service.as_str() {
            "" if after_prefix(&path[literal.len()..], SERVICE).is_some() => None,
            name => Some(name.parse().map_err(|error| Problem::at("service", error))?),
        };
        if from.normalize && from.path_form.is_some() {
            return Err(Problem::at("path_form", "give either this or normalize, not both"));
        }
        Ok(Self {
            path: Pattern::ant(path).map_err(|problem| problem.under("path"))?,
            path_form: if from.normalize {
                PathForm::Normalized
            } else {
                PathForm::compile(from.path_form)?
            },
            service,
            literal_segments: literal.matches('/').count(),
            strips: from.strip_prefix != Some(false) && !from.normalize,
            unless_service: from.unless_service,
            matching: check::if_given("match", &from.r#match, Match::compile)?,
            normalize: from.normalize,
            rules: None,
            listed: BTreeMap::new(),
        })
    }

    /// `None` if the alias has no keys of its own.
    pub fn rules_of(&self, service: &str) -> Option<Arc<Aliased>> {
        self.listed.get(service).or(self.rules.as_ref()).cloned()
    }

    pub(super) fn all_rules(&self) -> impl Iterator<Item = &Arc<Aliased>> {
        self.listed.values().chain(&self.rules)
    }
}
