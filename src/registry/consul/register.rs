//! Keeping one instance's record and its TTL check at an agent.
//!
//! Unless told otherwise, Spring's clients call every instance that is registered, whatever its
//! checks say. So an app that is starting or stopping is not registered at all.

use std::time::Duration;

use http::Method;
use serde_json::{Value, json};

use super::{Agent, Reply, record};
use crate::{
    model::Status,
    registry::{Error, Listed, Register, Registration, entry::encoded},
};

pub struct Registrar {
    agent: Agent,
    app: Registration,
    tags: Vec<String>,
    status: Status,
    is_wanted: bool,
    /// As last read. The agent removes a record that fails for long, and that word with it.
    is_in_maintenance: bool,
}

impl Registrar {
    pub fn new(agent: Agent, app: &Registration, tags: Vec<String>) -> Self {
        Self {
            agent,
            app: app.clone(),
            tags,
            status: Status::Starting,
            is_wanted: false,
            is_in_maintenance: false,
        }
    }

    async fn put(&self, path: &str, json: Option<Value>) -> Result<Option<Reply>, Error> {
        self.agent.ask(Method::PUT, &format!("agent/{path}"), json, Duration::ZERO).await
    }

    fn check_status(&self) -> &'static str {
        if self.status == Status::Up { "passing" } else { "critical" }
    }

    /// Returns whether the agent has the check.
    async fn update_check(&self) -> Result<bool, Error> {
        let update = json!({"Status": self.check_status(), "Output": self.status});
        let path = format!("check/update/service:{}", encoded(&self.app.id));
        Ok(self.put(&path, Some(update)).await?.is_some())
    }

    async fn set_maintenance(&self, is_on: bool) -> Result<(), Error> {
        let path =
            format!("service/maintenance/{}?enable={is_on}&reason=drained", encoded(&self.app.id));
        self.put(&path, None).await.map(drop)
    }
}

impl Register for Registrar {
    fn describe(&mut self, app: &Registration) {
        self.app = app.clone();
    }

    async fn publish(&mut self, status: Status) -> Result<(), Error> {
        (self.status, self.is_wanted) = (status, status != Status::Starting);
        let restores = self.is_in_maintenance && !self.update_check().await?;
        if self.is_wanted {
            let record = record::write(&self.app, &self.tags, self.check_status());
            self.agent.expect(self.put("service/register", Some(record)).await?)?;
        }
        // A registration leaves a check that was there as it was.
        self.update_check().await?;
        if status == Status::OutOfService || restores {
            self.set_maintenance(true).await
        } else {
            Ok(())
        }
    }

    async fn publish_stop(&mut self) -> Result<(), Error> {
        (self.status, self.is_wanted) = (Status::Down, false);
        self.cancel().await
    }

    async fn renew(&mut self) -> Result<bool, Error> {
        Ok(!self.is_wanted || self.update_check().await?)
    }

    async fn cancel(&mut self) -> Result<(), Error> {
        self.put(&format!("service/deregister/{}", encoded(&self.app.id)), None).await.map(drop)
    }

    async fn read_back(&mut self) -> Result<Option<Listed>, Error> {
        let reply = self.agent.ask(Method::GET, "agent/checks", None, Duration::ZERO).await?;
        let checks: Value =
            serde_json::from_reader(self.agent.expect(reply)?.body.reader()).unwrap_or_default();
        let (id, mut names) =
            (&self.app.id, checks.as_object().into_iter().flat_map(|all| all.keys()));
        let status_override =
            names.any(|name| record::is_maintenance(name, id)).then_some(Status::OutOfService);
        Ok(checks[format!("service:{id}")]["Status"].as_str().map(|word| {
            self.is_in_maintenance = checks.get(format!("_service_maintenance:{id}")).is_some();
            let checked = match self.status {
                _ if word == "passing" => Status::Up,
                Status::Starting => Status::Starting,
                _ => Status::Down,
            };
            Listed { status: status_override.unwrap_or(checked), status_override, is_current: true }
        }))
    }

    async fn lift_override(&mut self) -> Result<(), Error> {
        self.is_in_maintenance = false;
        self.set_maintenance(false).await
    }
}
