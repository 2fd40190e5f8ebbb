//! Following one data centre with blocking queries.
//!
//! An agent takes only 200 connections from a host, and a blocking query needs one. So a small
//! catalog has a query for each service, and a large one has one for all the checks, which tells
//! what to read again.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    time::Duration,
};

use http::Method;
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::{Value, value::RawValue};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};
use xxhash_rust::xxh3::xxh3_64;

use super::{Agent, Reply, record};
use crate::{
    log_limit,
    model::Instance,
    registry::{
        Discover, Error, Listing, MAX_ENTRY_BYTES,
        entry::{self, Capped, encoded},
        mirror::{MAX_SERVICES, Mirror},
    },
};

const MAX_BLOCKING: usize = 8;
const READS_AT_ONCE: usize = 8;
const WAIT: Duration = Duration::from_secs(30);
/// A query is repeated at most this often, once a burst of two is spent.
const PACE: Duration = Duration::from_millis(250);
const CHECKS_PACE: Duration = Duration::from_secs(1);
/// In a large catalog, a change that shows in no check is found by reading every service in turn.
const SWEEP_PACE: Duration = Duration::from_millis(100);
const BETWEEN_SWEEPS: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Subject {
    Names,
    Checks,
    Service(String),
}

struct Query {
    subject: Subject,
    /// 0 does not block.
    index: u64,
    /// When the next would be due at an even pace.
    due: Instant,
}

pub struct Watch {
    agent: Agent,
    /// `None` is the agent's own.
    datacenter: Option<String>,
    /// Those after the first are backups.
    rank: usize,
    state: Option<State>,
    mirror: Mirror,
}

#[derive(Default)]
struct State {
    blocking: JoinSet<(Query, Result<Reply, Error>)>,
    /// What has a query there.
    blocked_on: HashSet<Subject>,
    names: BTreeSet<String>,
    is_large: bool,
    /// A digest of each service's checks, and those of its nodes.
    digests: HashMap<String, u64>,
    outdated: BTreeSet<String>,
    /// What the sweep has yet to read, and whether another must follow.
    unswept: Vec<String>,
    needs_sweep: bool,
    next_sweep: Option<Instant>,
}

impl Discover for Watch {
    /// After the first time, it waits for a change.
    async fn fetch(&mut self) -> Result<Option<Listing>, Error> {
        let mut state = match self.state.take() {
            Some(mut state) => {
                self.follow(&mut state).await?;
                state
            }
            None => {
                let (mut state, query) = (State::default(), Query::first(Subject::Names));
                let reply = self.ask(&query).await?;
                self.mirror.start_over();
                self.take(&mut state, query, reply)?;
                state
            }
        };
        while !state.outdated.is_empty() {
            let names = std::iter::from_fn(|| state.outdated.pop_first()).take(READS_AT_ONCE);
            let queries: Vec<_> = names.map(|name| Query::first(Subject::Service(name))).collect();
            let reads: JoinSet<_> = queries.into_iter().map(|query| self.answered(query)).collect();
            for (query, reply) in reads.join_all().await {
                self.take(&mut state, query, reply?)?;
            }
        }
        self.state = Some(state);
        Ok(self.mirror.listing())
    }
}

impl Watch {
    pub fn new(agent: Agent, datacenter: Option<String>, rank: usize) -> Self {
        Self { agent, datacenter, rank, state: None, mirror: Mirror::default() }
    }

    async fn follow(&mut self, state: &mut State) -> Result<(), Error> {
        if state.unswept.is_empty() && std::mem::take(&mut state.needs_sweep) {
            state.unswept = state.names.iter().cloned().collect();
        }
        let sweep = sleep_until(state.next_sweep.unwrap_or_else(Instant::now));
        let mut next = tokio::select! {
            done = state.blocking.join_next() => done,
            () = sweep, if !state.unswept.is_empty() => {
                state.outdated.extend(state.unswept.pop());
                let pause = if state.unswept.is_empty() { BETWEEN_SWEEPS } else { SWEEP_PACE };
                state.next_sweep = Some(Instant::now() + pause);
                None
            }
            () = self.mirror.until_settled() => None,
        };
        while let Some(done) = next {
            let (query, reply) = done.map_err(|error| Error(error.to_string()))?;
            state.blocked_on.remove(&query.subject);
            self.take(state, query, reply?)?;
            next = state.blocking.try_join_next();
        }
        Ok(())
    }

    /// Takes an answer, and asks again if its subject is still to be watched.
    fn take(&mut self, state: &mut State, query: Query, reply: Reply) -> Result<(), Error> {
        let index = reply.index.unwrap_or_default().max(1);
        if index < query.index {
            return Err(Error(
                "Consul's index has gone back, so its servers have started anew".into(),
            ));
        }
        let is_watched = match &query.subject {
            Subject::Names => {
                self.take_names(state, self.parse(&reply)?)?;
                state.needs_sweep |= state.is_large && ![0, index].contains(&query.index);
                true
            }
            Subject::Checks => {
                state.take_checks(&self.parse::<Capped<Check>>(&reply)?.0);
                true
            }
            // One that has just left the catalog must not be put back by a late answer.
            Subject::Service(name) if !state.names.contains(name) => false,
            Subject::Service(name) if state.is_large && query.index > 0 => {
                state.outdated.insert(name.clone());
                false
            }
            Subject::Service(name) => {
                let Capped::<Box<RawValue>>(items) = self.parse(&reply)?;
                if !(items.is_empty() && reply.is_filtered) {
                    let all =
                        items.iter().filter_map(|item| entry::usable(name, self.instance(item)));
                    self.mirror.set(name, all.collect())?;
                } else if log_limit::is_due("consul is filtered") {
                    tracing::warn!(
                        service = name,
                        "Consul hides a service's instances; --consul-token needs node:read"
                    );
                }
                !state.is_large
            }
        };
        if is_watched {
            self.block(state, Query { index, ..query });
        }
        Ok(())
    }

    fn take_names(
        &mut self,
        state: &mut State,
        listed: BTreeMap<String, IgnoredAny>,
    ) -> Result<(), Error> {
        if listed.len() > MAX_SERVICES {
            return Err(Error(format!("Consul lists more than {MAX_SERVICES} services")));
        } else if listed.is_empty() && log_limit::is_due("consul is empty") {
            tracing::warn!(
                "Consul lists no service, not even itself; --consul-token may be missing"
            );
        }
        // It lists every spelling of a name, and minds none. Its servers' own port speaks no HTTP.
        let names: BTreeSet<_> = listed
            .into_keys()
            .map(|name| name.to_lowercase())
            .filter(|name| name != "consul")
            .collect();
        state.names.difference(&names).try_for_each(|gone| self.mirror.set(gone, Vec::new()))?;
        state.outdated.extend(names.difference(&state.names).cloned());
        state.names = names;
        if !state.is_large && state.names.len() > MAX_BLOCKING {
            state.is_large = true;
            self.block(state, Query::first(Subject::Checks));
        }
        Ok(())
    }

    fn block(&self, state: &mut State, query: Query) {
        if state.blocked_on.insert(query.subject.clone()) {
            let pace = if query.subject == Subject::Checks { CHECKS_PACE } else { PACE };
            let (start, due) = (query.due, (query.due + pace).max(Instant::now()));
            let answered = self.answered(Query { due, ..query });
            state.blocking.spawn(async move {
                sleep_until(start).await;
                answered.await
            });
        }
    }

    fn answered(
        &self,
        query: Query,
    ) -> impl Future<Output = (Query, Result<Reply, Error>)> + use<> {
        let reply = self.ask(&query);
        async move { (query, reply.await) }
    }

    fn ask(
        &self,
        Query { subject, index, .. }: &Query,
    ) -> impl Future<Output = Result<Reply, Error>> + use<> {
        let path = match subject {
            Subject::Names => "catalog/services".into(),
            Subject::Checks => "health/state/any".into(),
            Subject::Service(name) => format!("health/service/{}", encoded(name)),
        };
        let wait = if *index > 0 { WAIT } else { Duration::ZERO };
        let terms =
            (*index > 0).then(|| format!("index={index}&wait={}s", WAIT.as_secs())).into_iter();
        let terms: Vec<_> = terms
            .chain(self.datacenter.as_deref().map(|name| format!("dc={}", encoded(name))))
            .collect();
        let (agent, path) = (self.agent.clone(), format!("{path}?{}", terms.join("&")));
        async move {
            agent.expect(agent.ask(Method::GET, path.trim_end_matches('?'), None, wait).await?)
        }
    }

    fn parse<T: DeserializeOwned + Default>(&self, reply: &Reply) -> Result<T, Error> {
        serde_json::from_reader::<_, Option<T>>(reply.body.reader())
            .map(Option::unwrap_or_default)
            .map_err(|error| {
                Error(format!(
                    "{}: its answer is not Consul's: {:.200}",
                    self.agent.url,
                    error.to_string()
                ))
            })
    }

    fn instance(&self, item: &RawValue) -> Result<Instance, String> {
        if item.get().len() > MAX_ENTRY_BYTES {
            return Err(format!("it is larger than {MAX_ENTRY_BYTES} bytes"));
        }
        let listed = record::read(&serde_json::from_str::<Value>(item.get()).unwrap_or_default())?;
        if self.rank == 0 {
            return Ok(listed);
        }
        let rank = self.rank.to_string();
        let metadata = listed.metadata.iter().chain([(Instance::PRIORITY, &*rank)]).collect();
        Ok(Instance { backup: true, metadata, ..listed })
    }
}

impl Query {
    fn first(subject: Subject) -> Self {
        Self { subject, index: 0, due: Instant::now() }
    }
}

#[derive(Deserialize, Default)]
#[serde(rename_all = "PascalCase", default)]
struct Check {
    node: String,
    #[serde(rename = "CheckID")]
    id: String,
    status: String,
    /// Empty for a node's own.
    service_name: String,
}

impl State {
    fn take_checks(&mut self, checks: &[Check]) {
        let digest = |Check { node, id, status, .. }: &Check| {
            xxh3_64(format!("{node} {id} {status}").as_bytes())
        };
        let mut nodes = HashMap::<&str, u64>::new();
        for check in checks.iter().filter(|check| check.service_name.is_empty()) {
            *nodes.entry(&check.node).or_default() ^= digest(check);
        }
        // Under the empty name are the nodes', for the services that have no check of their own.
        let mut digests = HashMap::<String, u64>::new();
        for check in checks {
            let sum = digests.entry(check.service_name.to_lowercase()).or_default();
            *sum = sum
                .wrapping_add(digest(check))
                .wrapping_add(nodes.get(&*check.node).copied().unwrap_or_default());
        }
        let differs = |name: &str| digests.get(name) != self.digests.get(name);
        self.outdated.extend(self.names.iter().filter(|name| differs(name)).cloned());
        self.needs_sweep |= differs("");
        self.digests = digests;
    }
}
