//! The copies of one record in the catalog. There are several when agents behind one address have
//! each been given it.

use std::time::Duration;

use http::Method;
use serde_json::{Value, json};

use super::{Agent, record};
use crate::{
    document::items,
    registry::{Error, Registration, entry::encoded},
};

pub struct Copy {
    node: String,
    pub is_in_maintenance: bool,
    /// Its agent has failed, or gets no heartbeats for it.
    pub is_abandoned: bool,
}

/// A query's term that keeps only what has one of these `values` in `field`. It is empty if Consul
/// could not take one of them.
pub fn filter(field: &str, values: &[&str]) -> String {
    if values.iter().any(|value| value.contains(['"', '\\'])) {
        return String::new();
    }
    let terms: Vec<_> = values.iter().map(|value| format!("{field} == \"{value}\"")).collect();
    format!("filter={}", encoded(&terms.join(" or ")))
}

/// An id is unique only on its node, so a copy must have the address too.
pub async fn list(agent: &Agent, app: &Registration) -> Result<Vec<Copy>, Error> {
    let only = filter("Service.ID", &[&app.id]);
    let path = format!("health/service/{}?stale&{only}", encoded(&app.name));
    let reply = agent.expect(agent.ask(Method::GET, &path, None, Duration::ZERO).await?)?;
    let all: Value = agent.parse(&reply)?;
    let is_own = |item: &&Value| {
        item["Service"]["ID"] == *app.id
            && record::read(item).is_ok_and(|one| one.address == app.address)
    };
    let copy = |item: &Value| {
        let failing = || items(&item["Checks"]).filter(|check| check["Status"] == "critical");
        let has_expired = |check: &Value| {
            check["Output"].as_str().is_some_and(|text| text.starts_with("TTL expired"))
        };
        Copy {
            node: item["Node"]["Node"].as_str().unwrap_or_default().into(),
            is_in_maintenance: failing()
                .any(|check| check["CheckID"] == *record::maintenance_check(&app.id)),
            is_abandoned: failing()
                .any(|check| check["CheckID"] == "serfHealth" || has_expired(check)),
        }
    };
    Ok(items(&all).filter(is_own).map(copy).collect())
}

/// For one whose agent cannot be reached. If that still runs, it puts the copy back for a while.
pub async fn remove(agent: &Agent, copy: &Copy, id: &str) -> Result<(), Error> {
    let entry = json!({"Node": copy.node, "ServiceID": id});
    agent.ask(Method::PUT, "catalog/deregister", Some(entry), Duration::ZERO).await?;
    Ok(())
}
