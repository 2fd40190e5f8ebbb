//! The demo's calls, and what came of them.

use std::{collections::BTreeMap, error::Error, fmt, net::SocketAddr, time::Duration};

use http::HeaderValue;
use serde_json::Value;
use tokio::time::{Instant, sleep};

use crate::{document::items, net::Fetch, route::LANE};

const PATIENCE: Duration = Duration::from_secs(20);

/// The JSON of a successful GET.
pub async fn get(address: SocketAddr, path: &str) -> Option<Value> {
    get_in(None, address, path).await
}

pub async fn get_in(lane: Option<&'static str>, address: SocketAddr, path: &str) -> Option<Value> {
    let headers =
        lane.map(|lane| (LANE.clone(), HeaderValue::from_static(lane))).into_iter().collect();
    let url = format!("http://{address}{path}").parse().ok()?;
    let answer = Fetch { headers, ..Fetch::get(&url, PATIENCE, 1 << 20) }.send().await.ok()?;
    Some(answer.json()).filter(|json| answer.status.is_success() && !json.is_null())
}

/// Asks until the answer is as `wanted`.
pub async fn wait_for(
    address: SocketAddr,
    path: &str,
    wanted: impl Fn(&Value) -> bool,
) -> Result<(), Box<dyn Error>> {
    let deadline = Instant::now() + PATIENCE;
    while !get(address, path).await.is_some_and(|answer| wanted(&answer)) {
        if Instant::now() > deadline {
            return Err(
                format!("http://{address}{path} never showed what the demo waited for").into()
            );
        }
        sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

/// Where the registry lists a service's instances, as a sidecar's `/hosts` shows them.
pub async fn listed(admin: SocketAddr, service: &str) -> Vec<SocketAddr> {
    let hosts = get(admin, &format!("/hosts/{service}")).await.unwrap_or_default();
    let address = |host: &Value| host["uri"].as_str()?.strip_prefix("http://")?.parse().ok();
    items(&hosts).filter_map(address).collect()
}

#[derive(Default)]
pub struct Tally {
    by_instance: BTreeMap<String, usize>,
    pub failed: usize,
}

impl Tally {
    /// Calls `addresses` in turn.
    pub async fn of(calls: usize, addresses: &[SocketAddr], path: &str) -> Self {
        let mut tally = Self::default();
        for address in addresses.iter().cycle().take(calls) {
            match get(*address, path).await.as_ref().and_then(|answer| answer["instance"].as_str())
            {
                Some(instance) => *tally.by_instance.entry(instance.into()).or_default() += 1,
                None => tally.failed += 1,
            }
            sleep(Duration::from_millis(5)).await;
        }
        tally
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let answered: usize = self.by_instance.values().sum();
        for (instance, count) in &self.by_instance {
            writeln!(
                f,
                "   {instance} {count:>4}  {}",
                "#".repeat((count * 45).div_ceil(answered))
            )?;
        }
        write!(f, "   {} calls, {} failed", answered + self.failed, self.failed)
    }
}
