//! Spring's settings, turned into this program's flags and rules.
//!
//! [`read`] loads the properties as Spring Boot would. Each other module maps one family of keys
//! onto a [`Native`]. Reading a key marks it, so what has no effect is what nothing has read.

mod client;
mod gateway;
mod instance;
mod loadbalancer;
mod native;
pub mod own;
mod read;
mod registries;
mod resilience4j;
mod ribbon;
mod zuul;

#[cfg(test)]
mod tests;

pub use native::Flag;
pub use read::Inputs;

use self::native::Native;
use crate::{document::Problem, proto};

/// Every key under these is either honoured or reported, as is every `<service>.ribbon.*`.
const FAMILIES: [&str; 17] = [
    "sidecar",
    "eureka.client",
    "eureka.instance",
    "ribbon",
    "hystrix",
    "resilience4j",
    "zuul",
    "server.ssl",
    "spring.config.import",
    "spring.cloud.config",
    "spring.cloud.consul",
    "spring.cloud.discovery",
    "spring.cloud.gateway",
    "spring.cloud.inetutils",
    "spring.cloud.loadbalancer",
    "spring.cloud.nacos",
    "spring.cloud.zookeeper",
];

pub struct Converted {
    pub flags: Vec<Flag>,
    pub rules: proto::Rules,
    /// What has no effect, or another than it had. No value is repeated, as any may be a secret.
    pub notes: Vec<Problem>,
}

pub fn convert(inputs: &Inputs<'_>) -> Result<Converted, Problem> {
    let properties = read::load(inputs)?;
    let (root, mut native) = (properties.root(), Native::new(&properties, inputs.is_given));
    let has_others = registries::convert(&root, &mut native);
    let has_registry = client::convert(&root, &mut native, has_others) || has_others;
    instance::convert(&root, &mut native, has_registry);
    // Where two families set the same thing, the later is the one that the old sidecar obeyed.
    resilience4j::convert(&root, &mut native);
    loadbalancer::convert(&root, &mut native, has_registry);
    ribbon::convert(&root, &mut native, has_registry);
    zuul::convert(&root, &mut native);
    gateway::convert(&root, &mut native);

    let (flags, rules) = native.finish()?;
    Ok(Converted { flags, rules, notes: properties.notes(&FAMILIES) })
}
