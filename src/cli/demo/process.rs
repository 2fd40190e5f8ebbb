//! The demo's parts, each a real process of this same program.

use std::{
    collections::HashMap,
    env,
    error::Error,
    fmt,
    io::{self, Write},
    net::SocketAddr,
    process::Stdio,
};

use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use crate::task::spawn;

pub struct Part {
    child: Child,
    /// By the flag that sets each.
    addresses: HashMap<String, SocketAddr>,
}

impl Part {
    /// Starts `outrigger` with the words of `line` and then `more`, and waits until it has started.
    pub async fn start(line: &str, more: &[&std::ffi::OsStr]) -> Result<Self, Box<dyn Error>> {
        let own_settings =
            |name: &std::ffi::OsStr| name.as_encoded_bytes().starts_with(b"OUTRIGGER_");
        let mut child = Command::new(env::current_exe()?)
            .arg("--tied")
            .args(line.split_whitespace())
            .args(more)
            .env_clear()
            .envs(env::vars_os().filter(|(name, _)| !own_settings(name)))
            .env("OUTRIGGER_LOG_FORMAT", "json")
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            // Ctrl-C is for the demo, which then ends its parts without their draining.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()?;

        let mut lines = BufReader::new(child.stderr.take().ok_or("no pipe from a part")?).lines();
        let (mut addresses, mut last) = (HashMap::new(), String::new());
        while let Some(line) = lines.next_line().await? {
            let event: Value = serde_json::from_str(&line).unwrap_or_default();
            if let (Some(flag), Some(address)) = (event["flag"].as_str(), event["address"].as_str())
            {
                addresses.insert(flag.to_owned(), address.parse()?);
            } else if event["message"] == "started" {
                spawn(async move {
                    while let Ok(Some(line)) = lines.next_line().await {
                        show_if_error(&line);
                    }
                });
                return Ok(Self { child, addresses });
            }
            last = line;
        }
        Err(last.trim_start_matches("error: ").into())
    }

    pub fn address(&self, flag: &str) -> Result<SocketAddr, String> {
        self.addresses
            .get(flag)
            .copied()
            .ok_or_else(|| format!("a part did not listen on --{flag}"))
    }

    pub async fn kill(&mut self) -> std::io::Result<()> {
        self.child.kill().await
    }
}

/// Above all, that a rules file which the user edited was rejected.
fn show_if_error(line: &str) {
    let event: Value = serde_json::from_str(line).unwrap_or_default();
    if let (true, Some(message), Some(error)) =
        (event["level"] == "ERROR", event["message"].as_str(), event["error"].as_str())
    {
        say(format_args!("{message}: {error}"));
    }
}

/// Whoever stopped reading the demo's output has not asked for an error about it.
pub(super) fn say(text: impl fmt::Display) {
    let _ = writeln!(io::stdout(), "{text}");
}
