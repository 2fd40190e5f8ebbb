//! Signing requests with an access key, as Alibaba Cloud's hosted Nacos asks.

use base64::{Engine, prelude::BASE64_STANDARD};
use ring::hmac;
use serde_json::Value;

/// The headers for a request with these `fields`. `key` is `ID:SECRET`, and `now` is in milliseconds.
pub fn headers(key: &str, fields: &Value, now: u64) -> Vec<(&'static str, String)> {
    let (id, secret) = key.split_once(':').unwrap_or((key, ""));
    let sign = |text: &str| {
        let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
        BASE64_STANDARD.encode(hmac::sign(&key, text.as_bytes()))
    };
    let text = |name: &str| fields[name].as_str().unwrap_or_default();
    if text("module") == "naming" {
        let data = format!("{now}@@{}@@{}", text("groupName"), text("serviceName"));
        return vec![("ak", id.into()), ("signature", sign(&data)), ("data", data)];
    }
    // A request to listen is about several documents, and so signs none.
    let data = match (text("tenant"), text("group")) {
        ("", "") => now.to_string(),
        ("", group) => format!("{group}+{now}"),
        (tenant, group) => format!("{tenant}+{group}+{now}"),
    };
    vec![
        ("Spas-AccessKey", id.into()),
        ("Spas-Signature", sign(&data)),
        ("Timestamp", now.to_string()),
    ]
}
