//! A pod whose app joins through its own Eureka client.

use serde_json::{Value, json};

use super::{annotations::Wishes, pod::name_of, ports};
use crate::{
    document::{Problem, items, scalar},
    registry::eureka,
};

/// Points the Eureka client in the container at `position` at the sidecar, if the pod asks for that.
pub fn wire(
    pod: &mut Value,
    position: usize,
    wishes: &Wishes,
    warnings: &mut Vec<String>,
) -> Result<(), Problem> {
    let Some(port) = wishes.eureka_port() else { return Ok(()) };
    ports::check_free(pod, "eureka-listen", port)?;
    let variables = eureka::client_variables(format!("http://127.0.0.1:{port}/eureka"));
    let container = &mut pod["spec"]["containers"][position];
    let is_replaced = |one: &Value| {
        scalar(&one["name"]).is_some_and(|name| variables.iter().any(|(own, _)| name == *own))
    };
    let kept: Vec<_> = items(&container["env"]).filter(|one| !is_replaced(one)).cloned().collect();
    if json!([kept, container["command"], container["args"]]).to_string().contains("defaultZone") {
        let name = name_of(container);
        warnings.push(format!("container {name:?} sets defaultZone in its command, args or env; remove that, or the app may go around the sidecar"));
    }
    let added = variables.iter().map(|(name, value)| json!({"name": name, "value": value}));
    container["env"] = kept.into_iter().chain(added).collect();
    Ok(())
}
