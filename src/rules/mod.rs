//! Rules: read from a file by the schema in `proto/`, layered, checked, and made ready for use.
//!
//! A file and the stream both yield a [`proto::Rules`], and [`Rules::compile`] is the only way on
//! from there, so both pass the same validation.

mod balancing;
mod check;
mod endpoints;
mod external;
mod fallback;
mod file;
mod policy;
mod resilience;
mod schema;

#[cfg(test)]
pub mod tests;

use std::{collections::BTreeMap, sync::Arc};

pub use balancing::{Algorithm, HashKey, HealthCheck, StickyCookie, Zones};
pub use external::ExternalHost;
pub use fallback::{Fallback, Substitute};
pub use file::{RulesFile, load};
pub use policy::{CaFiles, Policy, Protocol};
pub use resilience::{Breaker, Force, Outlier, RateLimit, Retry, Span};
pub use schema::{overlay, to_json};

use crate::{
    document::Problem,
    model::{Instances, ServiceName},
    proto,
};

/// Checked rules, in which every service has a complete policy.
#[derive(Debug)]
pub struct Rules {
    pub defaults: Arc<Policy>,
    pub services: BTreeMap<ServiceName, ServiceRules>,
    pub external_hosts: Vec<ExternalHost>,
    /// What they were compiled from, with the built-in values under `defaults`.
    pub source: proto::Rules,
}

#[derive(Debug)]
pub struct ServiceRules {
    pub policy: Arc<Policy>,
    /// Used instead of the registry's instances.
    pub endpoints: Option<Instances>,
}

impl Rules {
    pub fn compile(source: &proto::Rules, mut ca_files: CaFiles) -> Result<Self, Problem> {
        let given = source.defaults.clone().unwrap_or_default();
        if !given.endpoints.is_empty() {
            return Err(Problem::at("defaults.endpoints", "endpoints belong under a service"));
        }
        let base = policy::inherit(&policy::built_in(), &given);
        let defaults = Policy::compile(&base, &mut ca_files).map_err(|p| p.under("defaults"))?;
        let defaults = Arc::new(defaults);

        let mut services = BTreeMap::new();
        for (key, given) in &source.services {
            let mut add = || {
                let name: ServiceName = key.parse().map_err(Problem::new)?;
                let policy = Policy::compile(&policy::inherit(&base, given), &mut ca_files)?;
                if policy != *defaults && policy.falls_back_to(&name) {
                    return Err(Problem::at("fallback.service", "it names this same service"));
                }
                let policy =
                    if policy == *defaults { Arc::clone(&defaults) } else { policy.into() };
                let endpoints = endpoints::compile(&given.endpoints)?;
                match services.insert(name, ServiceRules { policy, endpoints }) {
                    Some(_) => Err(Problem::new("it is listed twice; letter case does not count")),
                    None => Ok(()),
                }
            };
            add().map_err(|problem| problem.under(key).under("services"))?;
        }

        Ok(Self {
            defaults,
            services,
            external_hosts: check::each("external_hosts", &source.external_hosts, |t| t.parse())?,
            source: proto::Rules { defaults: Some(base), ..source.clone() },
        })
    }

    pub fn policy(&self, service: &str) -> &Arc<Policy> {
        self.services.get(service).map_or(&self.defaults, |rules| &rules.policy)
    }

    pub fn policies(&self) -> impl Iterator<Item = &Policy> {
        let own = self.services.values().map(|rules| &*rules.policy);
        own.chain([&*self.defaults])
    }
}

impl Default for Rules {
    fn default() -> Self {
        Self::compile(&proto::Rules::default(), CaFiles::unread())
            .expect("the built-in defaults are valid")
    }
}

/// A digest that is the same wherever the same rules are loaded.
pub fn version(rules: &proto::Rules) -> String {
    format!("{:016x}", xxhash_rust::xxh3::xxh3_64(&prost::Message::encode_to_vec(rules)))
}
