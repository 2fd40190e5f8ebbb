//! One read of the catalog, and what it brings.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use http::Method;
use serde::de::IgnoredAny;
use serde_json::{Value, value::RawValue};

use super::{
    Agent,
    checks::{Check, Digests},
    record,
};
use crate::{
    model::Instance,
    registry::{
        MAX_ENTRY_BYTES,
        entry::{self, Capped, encoded},
        subscriptions::ReadError,
    },
};

const WAIT: Duration = Duration::from_secs(30);

/// What to discover.
#[derive(Clone, Default)]
pub struct Scope {
    /// `None` is the agent's own.
    pub datacenter: Option<String>,
    /// Those after the first are backups.
    pub rank: usize,
    /// An instance needs all of them.
    pub tags: Vec<String>,
    /// In place of those, by a service's name in lower case.
    pub service_tags: BTreeMap<String, Vec<String>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    Names,
    Checks,
    Service(Arc<str>),
}

pub struct Query {
    pub subject: Subject,
    /// 0 does not block.
    pub index: u64,
    /// Whether any server may answer, as it must while there is no leader.
    pub is_stale: bool,
}

pub struct Answer {
    /// Never 0.
    pub index: u64,
    pub has_leader: bool,
    pub content: Content,
}

pub enum Content {
    /// In lower case: Consul lists every spelling of a name, and minds none.
    Names(Vec<String>),
    Checks(Digests),
    Service(Arc<str>, Vec<Arc<Instance>>),
}

pub struct Catalog {
    pub agent: Agent,
    pub scope: Scope,
}

impl Catalog {
    pub async fn ask(self: Arc<Self>, query: Query) -> Result<Answer, ReadError> {
        let (agent, wait) = (&self.agent, if query.index > 0 { WAIT } else { Duration::ZERO });
        let reply = agent.expect(agent.ask(Method::GET, &self.path(&query), None, wait).await?)?;
        let content = match query.subject {
            Subject::Names => {
                let names = agent.parse::<BTreeMap<String, IgnoredAny>>(&reply)?.into_keys();
                Content::Names(names.map(|name| name.to_lowercase()).collect())
            }
            Subject::Checks => {
                Content::Checks(Digests::of(&agent.parse::<Capped<Check>>(&reply)?.0))
            }
            Subject::Service(name) => {
                let Capped::<Box<RawValue>>(items) = agent.parse(&reply)?;
                if items.is_empty() && reply.is_filtered {
                    let cause = "it hides the instances; --consul-token needs node:read";
                    return Err(agent.failed(cause.into()).into());
                }
                let all = items.iter().filter_map(|item| entry::usable(&name, self.instance(item)));
                Content::Service(Arc::clone(&name), all.collect())
            }
        };
        let index = reply.index.unwrap_or_default().max(1);
        Ok(Answer { index, has_leader: reply.has_leader, content })
    }

    fn path(&self, Query { subject, index, is_stale }: &Query) -> String {
        let Scope { datacenter, tags, service_tags, .. } = &self.scope;
        let (path, tags) = match subject {
            Subject::Names => ("catalog/services".into(), &[][..]),
            Subject::Checks => ("health/state/any".into(), &[][..]),
            Subject::Service(name) => (
                format!("health/service/{}", encoded(name)),
                &service_tags.get(&**name).unwrap_or(tags)[..],
            ),
        };
        let mut terms =
            Vec::from_iter((*index > 0).then(|| format!("index={index}&wait={}s", WAIT.as_secs())));
        terms.extend(datacenter.as_deref().map(|name| format!("dc={}", encoded(name))));
        terms.extend(tags.iter().map(|tag| format!("tag={}", encoded(tag))));
        terms.extend(is_stale.then(|| "stale".into()));
        format!("{path}?{}", terms.join("&")).trim_end_matches('?').into()
    }

    fn instance(&self, item: &RawValue) -> Result<Instance, String> {
        if item.get().len() > MAX_ENTRY_BYTES {
            return Err(format!("it is larger than {MAX_ENTRY_BYTES} bytes"));
        }
        let listed = record::read(&serde_json::from_str::<Value>(item.get()).unwrap_or_default())?;
        Ok(entry::ranked(listed, self.scope.rank))
    }
}
