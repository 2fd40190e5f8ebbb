//! Health checks: of the local app, and by rule of the instances that it calls.

mod instances;

use std::time::Duration;

use http::StatusCode;
pub use instances::check_instances;
use serde_json::Value;

use crate::{
    model::Address,
    net::{Dial, Fetch, WebUrl},
};

/// A larger answer is judged by its status code alone.
const MAX_BODY_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub enum Probe {
    Http(WebUrl),
    /// Passes when the port takes a connection.
    Tcp(Dial),
}

impl Probe {
    pub fn tcp(address: Address) -> Self {
        Self::Tcp(Dial::plain(address))
    }

    /// Passes, or says why not.
    pub async fn run(&self, timeout: Duration) -> Result<(), String> {
        match self {
            Self::Tcp(dial) => dial.connect_tcp(timeout).await.map(drop).map_err(|e| e.to_string()),
            Self::Http(url) => {
                let fetch = Fetch::get(url, timeout, MAX_BODY_BYTES).send();
                let answer = tokio::time::timeout(timeout, fetch).await.map_err(|_| {
                    format!("no whole answer within {}", humantime::format_duration(timeout))
                })?;
                let answer = answer.map_err(|error| error.to_string())?;
                judge(answer.status, &answer.body.unwrap_or_default())
            }
        }
    }
}

/// Spring's word in the body wins over the code. Any other body has no say.
fn judge(code: StatusCode, body: &[u8]) -> Result<(), String> {
    let body = body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(body);
    let json: Value = serde_json::from_slice(body).unwrap_or_default();
    let word = json["status"].as_str().or(json["status"]["code"].as_str());
    match word.map(str::to_ascii_uppercase).as_deref() {
        Some("UP") => Ok(()),
        Some(word @ ("DOWN" | "OUT_OF_SERVICE" | "STARTING")) => Err(format!("it reports {word}")),
        _ if code.is_success() => Ok(()),
        _ => Err(format!("it answered {code}")),
    }
}

/// Counts equal results in a row.
#[derive(Debug, Default)]
pub struct Streak {
    passing: bool,
    length: u32,
}

impl Streak {
    /// Notes a result, and returns how many in a row have been like it.
    pub fn extend(&mut self, passed: bool) -> u32 {
        self.length = if passed == self.passing { self.length.saturating_add(1) } else { 1 };
        self.passing = passed;
        self.length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn springs_status_wins_over_the_code_and_nothing_else_does() {
        for (code, body, passes) in [
            (200, "", true),
            (204, "DOWN", true),
            (200, r#"{"status":"ok"}"#, true),
            (200, r#"{"status":"UP","components":{"db":{"status":"DOWN"}}}"#, true),
            (503, r#"{"status":"UP"}"#, true),
            (200, r#"{"status":"DOWN"}"#, false),
            (200, "\u{FEFF}{\"status\":\"down\"}", false),
            (200, r#"{"status":{"code":"OUT_OF_SERVICE"}}"#, false),
            (404, r#"{"status":404}"#, false),
            (302, "", false),
        ] {
            let judged = judge(StatusCode::from_u16(code).unwrap(), body.as_bytes());
            assert_eq!(judged.is_ok(), passes, "{code} {body}");
        }
    }
}
