//! `outrigger explain`.

use std::io::{self, Write};

use clap::Args;
use serde_json::{Value, json};

use super::text::{adaptive_limit, awaited, items, pairs, plain, table};
use crate::cli::{
    Ended,
    remote::Admin,
    values::{Switch, Unechoed},
};

pub const EXAMPLES: &str = "\
It exits with 1 if the sidecar would answer with an error of its own.

Examples:
  outrigger explain localhost:15001/orders/42
  outrigger explain http://orders/42 -X POST -H 'x-outrigger-lane: gray'";

/// Shown even where they are built in.
const MAIN_KEYS: [&str; 4] = ["balancer", "connect_timeout", "timeout", "retry.attempts"];

#[derive(Args)]
pub struct Settings {
    /// As the app would call it, or only the path, such as /orders/42
    url: String,
    /// The request's method
    #[arg(short = 'X', long, default_value = "GET")]
    method: String,
    /// A header of the request, as NAME: VALUE; may be repeated
    #[arg(short = 'H', long, value_parser = Unechoed(header))]
    header: Vec<(String, String)>,
    /// Show every key of the policy, also those with their built-in values
    #[arg(long, switch = true)]
    all: bool,
    #[command(flatten)]
    admin: Admin,
    /// Print the answer as JSON
    #[arg(long, switch = true)]
    json: bool,
}

fn header(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once([':', '=']).ok_or("write it like 'name: value'")?;
    Ok((name.trim().into(), value.trim().into()))
}

pub async fn run(settings: Settings) -> Ended {
    let question =
        json!({"url": settings.url, "method": settings.method, "headers": settings.header});
    let answer = settings.admin.json("/explain", Some(question)).await?;
    let text = if settings.json { format!("{answer:#}\n") } else { render(&answer, settings.all) };
    write!(io::stdout(), "{text}")?;
    Ok(u8::from(!answer["error"].is_null()).into())
}

fn render(answer: &Value, all_keys: bool) -> String {
    let [title, status, detail, hint] =
        ["title", "status", "detail", "hint"].map(|key| plain(&answer["error"][key]));
    let refusal = format!("The call would get {status} {title}: {detail}; {hint}\n");
    if answer["service"].is_null() {
        return refusal;
    }
    let mut out = format!("Service  {}", plain(&answer["service"]));
    if answer["called"] != answer["service"] {
        out += &format!(", by a route of {}", plain(&answer["called"]));
    }
    for (title, key) in
        [("Path", "path"), ("Lane", "lane"), ("Route", "route"), ("Circuit", "circuit")]
    {
        out += &format!("\n{title:8} {}", plain(&answer[key]));
    }
    out += &format!("\nCall     {}", plain(&answer["operation"]));
    out.extend(adaptive_limit(&answer["adaptive_limit"]).map(|line| format!("\nLimit    {line}")));
    if !answer["wait"].is_null() {
        out += &format!("\nWait     for {}", awaited(&plain(&answer["wait"])));
    }
    let is_telling = |key: &&Value| {
        all_keys || key["from"] != "built in" || MAIN_KEYS.iter().any(|main| key["key"] == *main)
    };
    let key = |key: &Value| ["key", "value", "from"].map(|field| plain(&key[field])).into();
    let instance = |one: &Value| {
        let verdict = if one["qualifies"] == true {
            "qualifies".into()
        } else {
            format!("no: {}", plain(&one["reason"]))
        };
        vec![plain(&one["address"]), verdict]
    };
    out.push('\n');
    for (title, rows) in [
        ("Routes", table(items(&answer["routes"]).flat_map(route))),
        ("Policy", table(items(&answer["policy"]).filter(is_telling).map(key))),
        ("Instances", table(items(&answer["instances"]).map(instance))),
    ] {
        out.extend((!rows.is_empty()).then(|| format!("\n{title}\n{rows}")));
    }
    if let Some(replaced) = answer["fallback_for"].get("detail") {
        out += &format!("\nThe call would get the fallback: {}\n", plain(replaced));
    }
    if let Some(status) = answer["responds"].as_u64() {
        out += &format!("\nA filter would answer the call with {status}.\n");
    }
    if answer["error"].is_null() { out } else { format!("{out}\n{refusal}") }
}

fn route(route: &Value) -> Vec<Vec<String>> {
    let name = plain(&route["name"]);
    if !route["skipped"].is_null() {
        return vec![vec![name, format!("no: {}", plain(&route["skipped"]))]];
    }
    let is_split = items(&route["shares"]).count() > 1;
    let share = |share: &Value| {
        let named = ["service", "lane"]
            .into_iter()
            .filter(|key| !share[key].is_null())
            .map(|key| format!(", {key} {}", plain(&share[key])));
        let subset =
            pairs(&share["subset"]).map(|(key, value)| format!(", {key}={}", plain(value)));
        let size = if is_split {
            format!("{}% of calls", plain(&share["percent"]))
        } else {
            "matches".into()
        };
        let mark = if is_split && share["drawn"] == true { " (shown below)" } else { "" };
        vec![name.clone(), format!("{size}{}{mark}", named.chain(subset).collect::<String>())]
    };
    items(&route["shares"]).map(share).collect()
}
