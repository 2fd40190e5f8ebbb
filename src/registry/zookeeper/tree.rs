//! Finding the services under the root. One may be at any depth, as `com/acme/orders` is, so every
//! node that has children counts. Only names are read, many in one request.

use zookeeper_client::{self as zk, Client, MultiReadResult};

use super::{Ensemble, answer, explain};
use crate::registry::{Error, MAX_INSTANCES, MAX_SERVICES};

const MAX_DEPTH: usize = 16;
const MAX_NODES: usize = MAX_INSTANCES + MAX_SERVICES;
const PATHS_AT_ONCE: usize = 500;

/// Their paths below the root.
pub async fn services(client: &Client, ensemble: &Ensemble) -> Result<Vec<String>, Error> {
    let mut level = children(client, ensemble.root()).await.map_err(explain)?;
    let (mut services, mut count) = (Vec::new(), 0);
    for _ in 0..MAX_DEPTH {
        let mut below = Vec::new();
        for paths in level.chunks(PATHS_AT_ONCE) {
            let mut request = client.new_multi_reader();
            let add = |path: &&String| {
                request.add_get_children(&format!("{}/{path}", ensemble.root)).is_ok()
            };
            let paths: Vec<_> = paths.iter().filter(add).collect();
            for (path, read) in
                paths.into_iter().zip(answer(request.commit()).await.map_err(explain)?)
            {
                match read {
                    MultiReadResult::Children { children } if !children.is_empty() => {
                        below.extend(children.iter().map(|child| format!("{path}/{child}")));
                        services.push(path.clone());
                    }
                    // Reading it will tell the user why it has no instances.
                    MultiReadResult::Error { err: zk::Error::NoAuth } => {
                        services.push(path.clone())
                    }
                    _ => {}
                }
            }
            if count + below.len() > MAX_NODES {
                return Err(Error(format!("{} has more than {MAX_NODES} nodes", ensemble.root())));
            }
        }
        count += below.len();
        level = below;
    }
    Ok(services)
}

pub async fn children(client: &Client, path: &str) -> Result<Vec<String>, zk::Error> {
    match answer(client.list_children(path)).await {
        Err(zk::Error::NoNode) => Ok(Vec::new()),
        other => other,
    }
}
