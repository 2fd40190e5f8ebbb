//! Failover among the servers of a cluster.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Method, StatusCode, header::LOCATION};

use crate::{
    net::{Fetch, FetchError, Fetched, WebUrl},
    registry::Error,
};

/// Short, so that a hung server is soon passed over. It doubles while every server runs past it.
const FIRST_TIMEOUT: Duration = Duration::from_secs(3);
const LAST_TIMEOUT: Duration = Duration::from_secs(24);
const MAX_REPLY_BYTES: usize = 256 << 20;

/// Stays with the server that last worked.
#[derive(Clone)]
pub struct Servers {
    urls: Vec<WebUrl>,
    current: usize,
    timeout: Duration,
}

pub struct Call<'a> {
    pub method: Method,
    /// Below the server's URL, and already percent-encoded.
    pub path: &'a str,
    pub json: Option<Bytes>,
    /// The statuses beside 2xx that are an answer, and no reason to ask another server.
    pub answers: &'a [StatusCode],
}

impl Servers {
    pub fn new(urls: Vec<WebUrl>) -> Self {
        Self { urls, current: 0, timeout: FIRST_TIMEOUT }
    }

    pub fn current(&self) -> usize {
        self.current
    }

    /// Asks each server in turn until `read` accepts one's answer.
    pub async fn call<T>(
        &mut self,
        call: Call<'_>,
        read: impl Fn(StatusCode, &[u8]) -> Result<T, String>,
    ) -> Result<T, Error> {
        let (mut causes, mut timed_out) = (Vec::new(), false);
        for _ in 0..self.urls.len() {
            let base = &self.urls[self.current];
            let path = format!("{}/{}", base.path.trim_end_matches('/'), call.path);
            let fetch = Fetch {
                method: call.method.clone(),
                url: &WebUrl { path, ..base.clone() },
                json: call.json.clone(),
                timeout: self.timeout,
                max_bytes: MAX_REPLY_BYTES,
            };
            let asked = Instant::now();
            let cause = match fetch.send().await {
                Ok(reply)
                    if !reply.status.is_success() && !call.answers.contains(&reply.status) =>
                {
                    explain(&reply)
                }
                Ok(Fetched { status, body: Ok(body), .. }) => match read(status, &body) {
                    Ok(value) => {
                        if asked.elapsed() < FIRST_TIMEOUT {
                            self.timeout = FIRST_TIMEOUT;
                        }
                        return Ok(value);
                    }
                    Err(cause) => cause,
                },
                Ok(Fetched { body: Err(error), .. }) | Err(error) => {
                    timed_out |= matches!(error, FetchError::Timeout(_));
                    error.to_string()
                }
            };
            causes.push(format!("{base}: {cause}"));
            self.current = (self.current + 1) % self.urls.len();
        }
        if timed_out {
            self.timeout = (self.timeout * 2).min(LAST_TIMEOUT);
        }
        Err(Error(causes.join("; ")))
    }
}

fn explain(reply: &Fetched) -> String {
    let advice = match reply.status {
        StatusCode::UNAUTHORIZED => "; put the credentials in the URL, as user:password@host",
        StatusCode::FORBIDDEN => {
            "; check the credentials, and that Spring Security exempts /eureka/** from CSRF"
        }
        StatusCode::NOT_FOUND => "; the URL usually ends in /eureka",
        _ if reply.headers.contains_key(LOCATION) => "; name the server that it redirects to",
        _ => "",
    };
    format!("it answered {}{advice}", reply.status)
}
