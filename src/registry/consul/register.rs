//! Keeping one instance's record and its TTL check at an agent.
//!
//! Unless told otherwise, Spring's clients call every instance that is registered, whatever its
//! checks say. So an app that is starting or stopping is not registered at all.
//!
//! A record belongs to one agent, and the address may be that of a load balancer before several.
//! So a request about the record is repeated until it meets the agent that has it.

use std::time::Duration;

use http::Method;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::{Agent, copies, record};
use crate::{
    model::Status,
    registry::{Error, Listed, Register, Registration, entry::encoded},
};

/// With five agents chosen at random, one is missed that often less than once in a million times.
const TRIES: usize = 64;
const TRIES_AT_ONCE: usize = 16;

pub struct Registrar {
    agent: Agent,
    app: Registration,
    tags: Vec<String>,
    status: Status,
    is_wanted: bool,
    /// Whether an agent is known to have the record as `app` describes it.
    is_registered: bool,
    /// Whether more than one agent has been seen to answer.
    is_balanced: bool,
    /// As last read. The agent removes a record that fails for long, and that word with it.
    is_in_maintenance: bool,
    /// Set from a registration until the new record has that maintenance too.
    owes_maintenance: bool,
}

impl Registrar {
    pub fn new(agent: Agent, app: &Registration, tags: Vec<String>) -> Self {
        Self {
            agent,
            app: app.clone(),
            tags,
            status: Status::Starting,
            is_wanted: false,
            is_registered: false,
            is_balanced: false,
            is_in_maintenance: false,
            owes_maintenance: false,
        }
    }

    /// The first answer from an agent that `knows` the record.
    async fn at_owner(
        &mut self,
        (method, path, json): (Method, String, Option<Value>),
        knows: impl Fn(&Value) -> bool,
    ) -> Result<Option<Value>, Error> {
        let mut failure = None;
        for tried in 0..if self.is_registered { TRIES } else { 1 } {
            match self.agent.ask(method.clone(), &path, json.clone(), Duration::ZERO).await {
                Ok(reply) => {
                    let answer = reply.map(|reply| self.agent.parse(&reply).unwrap_or_default());
                    if let Some(answer) = answer.filter(&knows) {
                        self.is_balanced |= tried > 0;
                        return Ok(Some(answer));
                    }
                }
                // One agent's failure is passed over once, as it may not be the one that counts.
                Err(error) if !self.is_balanced || failure.is_some() => return Err(error.into()),
                Err(error) => failure = Some(error),
            }
        }
        self.is_registered = false;
        Ok(None)
    }

    /// Returns whether an agent has the record.
    async fn put(&mut self, path: String, json: Option<Value>) -> Result<bool, Error> {
        Ok(self.at_owner((Method::PUT, format!("agent/{path}"), json), |_| true).await?.is_some())
    }

    fn check_status(&self) -> &'static str {
        if self.status == Status::Up { "passing" } else { "critical" }
    }

    async fn update_check(&mut self) -> Result<bool, Error> {
        let update = json!({"Status": self.check_status(), "Output": self.status});
        self.put(format!("check/update/service:{}", encoded(&self.app.id)), Some(update)).await
    }

    async fn set_maintenance(&mut self, is_on: bool) -> Result<(), Error> {
        let id = encoded(&self.app.id).to_string();
        self.put(format!("service/maintenance/{id}?enable={is_on}&reason=drained"), None)
            .await
            .map(drop)
    }

    async fn tell_status(&mut self) -> Result<bool, Error> {
        if self.status == Status::OutOfService || self.owes_maintenance {
            self.set_maintenance(true).await?;
            self.owes_maintenance = false;
        }
        self.update_check().await
    }

    /// Leaves exactly one copy, as far as the catalog can tell.
    async fn register(&mut self) -> Result<(), Error> {
        self.write_record().await?;
        let live = self.live_copies().await;
        if live.len() > 1 {
            self.is_in_maintenance |= live.iter().any(|copy| copy.is_in_maintenance);
            // No request can choose its agent, so none can remove only some.
            self.cancel().await?;
            self.write_record().await?;
        }
        (self.is_registered, self.owes_maintenance) = (true, self.is_in_maintenance);
        Ok(())
    }

    /// A record that is to be out begins as critical, until its maintenance has been set.
    async fn write_record(&self) -> Result<(), Error> {
        let status = if self.is_in_maintenance { "critical" } else { self.check_status() };
        let record = Some(record::write(&self.app, &self.tags, status));
        let reply = self.agent.ask(Method::PUT, "agent/service/register", record, Duration::ZERO);
        self.agent.expect(reply.await?).map(drop)
    }

    /// It removes the others. An agent takes registrations even while the catalog cannot be read.
    async fn live_copies(&self) -> Vec<copies::Copy> {
        let mut all = copies::list(&self.agent, &self.app).await.unwrap_or_default();
        if all.len() > 1 {
            for abandoned in Vec::from_iter(all.extract_if(.., |copy| copy.is_abandoned)) {
                let _ = copies::remove(&self.agent, &abandoned, &self.app.id).await;
            }
        }
        all
    }

    fn deregister(&self) -> impl Future<Output = Result<(), Error>> + use<> {
        let path = format!("agent/service/deregister/{}", encoded(&self.app.id));
        let agent = self.agent.clone();
        async move { Ok(agent.ask(Method::PUT, &path, None, Duration::ZERO).await.map(drop)?) }
    }
}

impl Register for Registrar {
    fn describe(&mut self, app: &Registration) {
        (self.app, self.is_registered) = (app.clone(), false);
    }

    async fn publish(&mut self, status: Status) -> Result<(), Error> {
        (self.status, self.is_wanted) = (status, status != Status::Starting);
        if self.is_registered && self.tell_status().await? {
            return Ok(());
        }
        if self.is_wanted {
            self.register().await?;
        }
        // A registration leaves a check that was there as it was.
        self.tell_status().await.map(drop)
    }

    async fn publish_stop(&mut self) -> Result<(), Error> {
        (self.status, self.is_wanted) = (Status::Down, false);
        self.cancel().await
    }

    async fn renew(&mut self) -> Result<bool, Error> {
        Ok(!self.is_wanted || (self.is_registered && self.update_check().await?))
    }

    /// An agent may answer alike whether or not it had the record, so the catalog is the judge.
    async fn cancel(&mut self) -> Result<(), Error> {
        self.is_registered = false;
        if !self.is_balanced {
            self.deregister().await?;
            if copies::list(&self.agent, &self.app).await.unwrap_or_default().is_empty() {
                return Ok(());
            }
        }
        let mut results = Vec::new();
        while results.len() < TRIES {
            results.extend(
                JoinSet::from_iter((0..TRIES_AT_ONCE).map(|_| self.deregister())).join_all().await,
            );
        }
        results.into_iter().reduce(Result::or).unwrap_or(Ok(()))?;
        // Without a sign of other agents, a live one is another host's, with the same private address.
        let left = copies::list(&self.agent, &self.app).await.unwrap_or_default();
        for copy in left.iter().filter(|copy| self.is_balanced || copy.is_abandoned) {
            copies::remove(&self.agent, copy, &self.app.id).await?;
        }
        Ok(())
    }

    async fn read_back(&mut self) -> Result<Option<Listed>, Error> {
        let id = self.app.id.clone();
        let path = format!("agent/checks?{}", copies::filter("ServiceID", &[&id, ""]));
        let status_in = |checks: &Value| checks[format!("service:{id}")]["Status"].clone();
        let found =
            self.at_owner((Method::GET, path, None), |checks| status_in(checks).is_string());
        let Some(checks) = found.await? else { return Ok(None) };
        let is_in_maintenance = checks.get(record::maintenance_check(&id)).is_some();
        let is_lifted =
            !is_in_maintenance && (self.is_in_maintenance || self.status == Status::OutOfService);
        if self.is_wanted && (self.is_balanced || is_lifted) {
            let all = copies::list(&self.agent, &self.app).await.unwrap_or_default();
            // The answer may be another copy's, which has not heard of a drain.
            if all.len() > 1 && (is_lifted || self.live_copies().await.len() > 1) {
                self.is_registered = false;
                return Ok(None);
            }
        }
        self.is_in_maintenance = is_in_maintenance;
        let mut names = checks.as_object().into_iter().flat_map(|all| all.keys());
        let status_override =
            names.any(|name| record::is_maintenance(name, &id)).then_some(Status::OutOfService);
        let checked = match self.status {
            _ if status_in(&checks) == "passing" => Status::Up,
            Status::Starting => Status::Starting,
            _ => Status::Down,
        };
        let status = status_override.unwrap_or(checked);
        Ok(Some(Listed { status, status_override, is_current: true }))
    }

    async fn lift_override(&mut self) -> Result<(), Error> {
        (self.is_in_maintenance, self.owes_maintenance) = (false, false);
        self.set_maintenance(false).await
    }
}
