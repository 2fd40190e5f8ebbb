//! Consul's store of keys: reading a key or a folder, and waiting for it to change.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{Method, StatusCode};
use serde::Deserialize;

use super::{Agent, Reply};
use crate::registry::{Error, Versioned, entry::encoded};

const BLOCKS_FOR: Duration = Duration::from_secs(55);

pub struct Entries {
    /// Each key in full, with its value.
    pub all: Vec<(String, Vec<u8>)>,
    /// Whether some were left out that the token may not see.
    pub is_filtered: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    key: String,
    value: Option<String>,
}

impl Agent {
    /// A `key` that ends in a slash is a folder.
    pub async fn read_keys(&self, key: &str) -> Result<Versioned<Entries>, Error> {
        let (is_found, index, reply) = self.get_keys(key, None).await?;
        // The parser's own error may quote a value.
        let unreadable = || self.failed("its answer is no list of keys".into());
        let listed: Vec<Entry> = match is_found {
            true => serde_json::from_reader(reply.body.reader()).map_err(|_| unreadable())?,
            false => Vec::new(),
        };
        let decoded = |Entry { key, value }| {
            Some((key, BASE64_STANDARD.decode(value.unwrap_or_default()).ok()?))
        };
        let all = listed.into_iter().map(decoded).collect::<Option<_>>().ok_or_else(unreadable)?;
        let content = Entries { all, is_filtered: reply.is_filtered };
        Ok(Versioned { content, version: index })
    }

    /// Ends when `key` may have changed since `version`.
    pub async fn until_keys_change(&self, key: &str, version: &str) -> Result<(), Error> {
        while self.get_keys(key, Some(version)).await?.1 == version {
            // For a proxy on the way that does not let the request block.
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Ok(())
    }

    async fn get_keys(
        &self,
        key: &str,
        after: Option<&str>,
    ) -> Result<(bool, String, Reply), Error> {
        let parts: Vec<_> = key.split('/').map(|part| encoded(part).to_string()).collect();
        let mut query = Vec::from_iter(key.ends_with('/').then(|| "recurse".to_owned()));
        // Any server may answer, so that an app can start while there is no leader.
        query.push("stale".into());
        query.extend(after.map(|index| format!("index={index}&wait={}s", BLOCKS_FOR.as_secs())));
        let path = format!("kv/{}?{}", parts.join("/"), query.join("&"));
        let blocks_for = after.map_or(Duration::ZERO, |_| BLOCKS_FOR);
        let (status, reply) = self.exchange(Method::GET, &path, None, blocks_for).await?;
        let advice = match (status, reply.index) {
            (StatusCode::OK | StatusCode::NOT_FOUND, Some(index)) => {
                return Ok((status == StatusCode::OK, index.to_string(), reply));
            }
            (StatusCode::OK | StatusCode::NOT_FOUND, None) => {
                " with no index, so it is no Consul agent"
            }
            (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _) => "; the token needs key:read",
            _ => "",
        };
        Err(self.failed(format!("it answered {status}{advice}")))
    }
}
