//! `outrigger tap`.

use std::{
    io::{self, Write},
    process::ExitCode,
    time::Duration,
};

use clap::Args;
use http_body_util::{BodyExt, Limited};
use serde_json::Value;

use super::text::{items, millis, pairs, plain};
use crate::{
    cli::{
        Ended,
        remote::Admin,
        values::{Switch, Unechoed},
    },
    net::{Fetch, WebUrl},
    observe::TapFilter,
};

pub const EXAMPLES: &str = "\
Examples:
  outrigger tap --service orders --status failed --detail attempts
  outrigger tap --slower-than 500ms --json
  Along a call chain, from every sidecar of a control plane:
    outrigger tap --fleet http://control:8761 --lane gray";

const PATIENCE: Duration = Duration::from_secs(10);
/// Several of the empty lines by which a quiet tap shows that it is there.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const MAX_LINE_BYTES: usize = 1 << 20;

#[derive(Args)]
pub struct Settings {
    /// Only calls to these services, separated by commas
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    service: Vec<String>,
    /// Only calls with the mark of these lanes
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    lane: Vec<String>,
    /// Only these results, such as 404, 5xx, timeout, or failed for any error but the caller's
    #[arg(long, value_name = "RESULTS", value_delimiter = ',')]
    status: Vec<String>,
    /// Only calls that took at least this long
    #[arg(long, value_name = "TIME")]
    slower_than: Option<String>,
    /// Only requests with this header, as NAME or NAME: VALUE; may be repeated
    #[arg(short = 'H', long)]
    header: Vec<String>,
    /// Only the calls in this trace
    #[arg(long, value_name = "ID")]
    trace: Option<String>,
    /// How much to show of each
    #[arg(long, default_value = "summary", ignore_case = true, value_parser = ["summary", "attempts", "headers"])]
    detail: String,
    /// Exit after this many calls
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Listen to every sidecar of the control plane that has this HTTP port, with any login in the URL
    #[arg(long, value_name = "URL", value_parser = Unechoed(WebUrl::with_optional_scheme))]
    fleet: Option<WebUrl>,
    #[command(flatten)]
    admin: Admin,
    /// Print a line of JSON for each
    #[arg(long, switch = true)]
    json: bool,
}

impl Settings {
    fn query(&self) -> String {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        for (key, values) in [
            ("service", &self.service[..]),
            ("lane", &self.lane),
            ("status", &self.status),
            ("header", &self.header),
            ("slower_than", self.slower_than.as_slice()),
            ("trace", self.trace.as_slice()),
        ] {
            query.extend_pairs(values.iter().map(|value| (key, value)));
        }
        query.append_pair("detail", &self.detail).finish()
    }
}

pub async fn run(settings: Settings) -> Ended {
    let query = settings.query();
    TapFilter::parse(&query)?;
    let mut url = settings
        .fleet
        .clone()
        .map_or_else(|| format!("http://{}", settings.admin.admin).parse(), Ok)?;
    url.path = format!("{}/tap?{query}", url.path.trim_end_matches('/'));
    let (response, _connection) =
        Fetch::get(&url, PATIENCE, 0).open().await.map_err(|error| format!("{url}: {error}"))?;
    let (head, mut body) = response.into_parts();
    if !head.status.is_success() {
        let text =
            Limited::new(body, 4096).collect().await.map(|all| all.to_bytes()).unwrap_or_default();
        let detail = serde_json::from_slice::<Value>(&text)
            .map_or(String::from_utf8_lossy(&text).trim().into(), |json| json["detail"].clone());
        return Err(format!("{url} answered {}: {}", head.status, plain(&detail)).into());
    }
    writeln!(io::stderr(), "listening to {url}")?;

    let (mut unread, mut shown) = (Vec::new(), 0);
    while unread.len() < MAX_LINE_BYTES
        && let Ok(Some(Ok(frame))) = tokio::time::timeout(LONGEST_SILENCE, body.frame()).await
    {
        unread.extend(frame.into_data().unwrap_or_default());
        while let Some(end) = unread.iter().position(|byte| *byte == b'\n') {
            let line: Vec<_> = unread.drain(..=end).collect();
            let Ok(call) = serde_json::from_slice::<Value>(&line) else { continue };
            let text = if settings.json { call.to_string() } else { render(&call) };
            shown += 1;
            // Whoever stopped reading, such as `head`, has had enough.
            if writeln!(io::stdout(), "{text}").is_err() || Some(shown) == settings.count {
                return Ok(ExitCode::SUCCESS);
            }
        }
    }
    Err(format!("{url} has gone").into())
}

fn render(call: &Value) -> String {
    let [time, status, method, path, service] =
        ["time", "status", "method", "path", "service"].map(|key| plain(&call[key]));
    let mut out = call["dropped"]
        .as_u64()
        .map_or(String::new(), |calls| format!("({calls} calls came too fast to show)\n"));
    let sidecar = [&call["caller"], &call["sidecar"]["service"], &call["sidecar"]["peer"]];
    let from = sidecar.into_iter().find(|name| name.as_str().is_some_and(|name| !name.is_empty()));
    let from = from.map_or(String::new(), |name| format!("{} ", plain(name)));
    let way = if call["direction"] == "inbound" { "=>" } else { "->" };
    out += &format!(
        "{} {status:>3} {:>9}  {from}{way} {service}  {method} {path}",
        time.get(11..23).unwrap_or(&time),
        millis(&call["ms"])
    );
    for key in ["endpoint", "route", "lane", "handover", "trace_id", "outcome", "cause"] {
        if !call[key].is_null() && call[key] != "success" {
            out += &format!("  {key}={}", plain(&call[key]));
        }
    }
    out.extend(
        pairs(&call["waited"]).map(|(reason, ms)| format!("  waited {} for {reason}", millis(ms))),
    );
    let stages: Vec<_> =
        pairs(&call["stages"]).map(|(name, at)| format!("{name} at {}", millis(at))).collect();
    out.extend((!stages.is_empty()).then(|| format!("\n    {}", stages.join(", "))));
    for (attempt, number) in items(&call["attempts"]).zip(1..) {
        let [endpoint, outcome, status] =
            ["endpoint", "outcome", "status"].map(|key| plain(&attempt[key]));
        let kind = if attempt["rescue"] == true { "rescue" } else { "attempt" };
        out += &format!(
            "\n    {kind} {number} at {}: {endpoint} {outcome} {status} in {}",
            millis(&attempt["start_ms"]),
            millis(&attempt["ms"])
        );
    }
    for (arrow, key) in [('>', "request_headers"), ('<', "response_headers")] {
        out.extend(
            pairs(&call[key])
                .map(|(name, value)| format!("\n    {arrow} {name}: {}", plain(value))),
        );
    }
    out
}
