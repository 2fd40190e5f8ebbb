//! `outrigger status`.

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
    time::Duration,
};

use clap::Args;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::text::{adaptive_limit, awaited, items, millis, pairs, plain, table};
use crate::{
    cli::{Ended, remote::Admin, values::Switch},
    model::ServiceName,
};

pub const EXAMPLES: &str = "\
Examples:
  outrigger status
  outrigger status orders --watch
  outrigger status --history --admin 127.0.0.1:15000";

const COLUMNS: [&str; 10] = [
    "INSTANCE",
    "STATUS",
    "ZONE",
    "LANE",
    "WEIGHT",
    "IN FLIGHT",
    "LATENCY",
    "FAILURES",
    "SOURCE",
    "",
];

#[derive(Args)]
pub struct Settings {
    /// Show only this one, with its history
    service: Option<ServiceName>,
    /// Show when each instance came, went or was ejected
    #[arg(long, switch = true)]
    history: bool,
    /// Refresh every second
    #[arg(long, switch = true)]
    watch: bool,
    #[command(flatten)]
    admin: Admin,
    /// Print JSON; with --watch, a line at a time
    #[arg(long, switch = true)]
    json: bool,
}

pub async fn run(settings: Settings) -> Ended {
    let clear = if io::stdout().is_terminal() && !settings.json { "\x1b[H\x1b[2J" } else { "" };
    loop {
        let shown = fetch(&settings).await.map(|status| match (settings.json, settings.watch) {
            (true, true) => format!("{status}\n"),
            (true, false) => format!("{status:#}\n"),
            (false, _) => render(&status, settings.history || settings.service.is_some()),
        });
        if !settings.watch {
            write!(io::stdout(), "{}", shown?)?;
            return Ok(ExitCode::SUCCESS);
        }
        let failure = |error| {
            if settings.json {
                format!("{}\n", json!({"error": error}))
            } else {
                format!("{error}\n")
            }
        };
        write!(io::stdout(), "{clear}{}", shown.unwrap_or_else(failure))?;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn fetch(settings: &Settings) -> Result<Value, String> {
    let mut status = settings.admin.json("/status", None).await?;
    if let Some(name) = &settings.service {
        if !items(&status["services"]).any(|service| service["name"] == name.as_str()) {
            return Err(format!(
                "no service is called {:?}; `outrigger status` lists them",
                name.as_str()
            ));
        }
        let path = format!("/services/{}", utf8_percent_encode(name.as_str(), NON_ALPHANUMERIC));
        status["services"] = json!([settings.admin.json(&path, None).await?]);
    }
    Ok(status)
}

fn render(status: &Value, with_history: bool) -> String {
    let mut out = format!("App        {}\nInstances  {}\n", app(&status["app"]), freshness(status));
    out.extend(inbound(&status["inbound"]).map(|line| format!("Inbound    {line}\n")));
    out.extend(app_config(&status["app_config"]).map(|line| format!("Config     {line}\n")));
    if status["control_error"].is_string() {
        out += &format!("Control    NO STREAM: {}\n", plain(&status["control_error"]));
    }
    for (source, rules) in pairs(&status["rules"]) {
        out += &format!("Rules      {} from {source}", plain(&rules["version"]));
        out += &rules["error"].as_str().map_or("\n".into(), |_| {
            format!("; the latest were REJECTED: {}\n", plain(&rules["error"]))
        });
    }
    for unlisted in items(&status["unlisted_services"]) {
        out += &format!(
            "Warning    the rules name \"{}\", which no registry lists",
            plain(&unlisted["name"])
        );
        out += &unlisted["nearest"].as_str().map_or("\n".into(), |_| {
            format!("; did you mean \"{}\"?\n", plain(&unlisted["nearest"]))
        });
    }
    let (unused, known): (Vec<_>, Vec<_>) =
        items(&status["services"]).partition(|service| service["instances"].is_null());
    for service in &known {
        let (all, name) = (items(&service["instances"]), plain(&service["name"]));
        let serving =
            items(&service["instances"]).filter(|instance| instance["in_service"] == true).count();
        out += &format!(
            "\n{name}: {serving} of {} in service, circuit {}, {}\n",
            all.count(),
            plain(&service["circuit"]),
            plain(&service["balancer"])
        );
        out += &table(guards(service));
        out += &table(
            [COLUMNS.map(String::from).into()]
                .into_iter()
                .chain(items(&service["instances"]).map(instance)),
        );
        if with_history {
            let event = |event: &Value| {
                ["time", "address", "event", "detail", "source"]
                    .map(|key| plain(&event[key]))
                    .into()
            };
            out += &format!("\n{}", table(items(&service["history"]).map(event)));
        }
    }
    if !unused.is_empty() {
        let names: Vec<_> = unused.iter().map(|service| plain(&service["name"])).collect();
        out += &format!("\nNot called yet; name one to see it: {}\n", names.join(", "));
    } else if known.is_empty() {
        out += "\nNo service is known.\n";
    }
    out
}

/// What stands between calls and the service now, or has lately.
fn guards(service: &Value) -> impl Iterator<Item = Vec<String>> {
    let circuits = pairs(&service["open_circuits"])
        .map(|(operation, circuit)| ("Circuit", format!("{} for {operation}", plain(circuit))));
    let limit = adaptive_limit(&service["adaptive_limit"]).map(|line| ("Limit", line));
    let waits = pairs(&service["waits"]).map(|(reason, calls)| {
        (
            "Waiting",
            format!("{} now and {} so far, for {}", calls["now"], calls["total"], awaited(&reason)),
        )
    });
    circuits.chain(limit).chain(waits).map(|(title, line)| vec![title.into(), line])
}

fn app(app: &Value) -> String {
    if app.is_null() {
        return "none; this sidecar only calls".into();
    }
    let mut line = format!("{} is {}", plain(&app["name"]), plain(&app["status"]));
    if app["health"] != app["status"] {
        line += &format!(" (its checks say {})", plain(&app["health"]));
    }
    line + &match (app["registered"] == true, app["error"].is_null()) {
        (_, false) => format!("; the registry fails: {}", plain(&app["error"])),
        (true, _) => {
            let places = pairs(&app["registries"]).filter(|(_, place)| !place["status"].is_null());
            let names: Vec<_> = places.map(|(name, _)| name).collect();
            format!(", registered as {} in {}", plain(&app["instanceId"]), names.join(", "))
        }
        (false, _) => ", and not registered".into(),
    }
}

fn inbound(inbound: &Value) -> Option<String> {
    let [calls, in_flight, queued] =
        ["calls", "in_flight", "queued"].map(|key| inbound[key].as_u64());
    let mut line = format!("{} calls so far, {} in flight, {} queued", calls?, in_flight?, queued?);
    let refused = inbound["overloaded"].as_u64().filter(|count| *count > 0);
    line.extend(refused.map(|count| format!(", {count} refused as overloaded")));
    line.extend(inbound["siblings"].as_u64().map(|count| format!("; siblings UP: {count}")));
    let causes: Vec<_> =
        pairs(&inbound["handovers"]).map(|(cause, count)| format!("{count} {cause}")).collect();
    line.extend((!causes.is_empty()).then(|| format!("; handed over: {}", causes.join(", "))));
    Some(line)
}

fn app_config(config: &Value) -> Option<String> {
    let sources = config["sources"].as_array()?;
    let mut line = match config["keys"].as_u64() {
        Some(keys) => format!("{keys} keys"),
        None => "none yet".into(),
    };
    line += &match &sources[..] {
        [] => String::new(),
        [only] => format!(" from {}", plain(only)),
        [first, others @ ..] => format!(" from {} and {} more", plain(first), others.len()),
    };
    if config["error"].is_string() {
        line.extend(config["age_seconds"].as_u64().map(|age| format!(", as of {age} s ago")));
        line += &format!("; the latest fetch FAILED: {}", plain(&config["error"]));
    }
    for (key, title) in
        [("unresolved", "with an unfilled placeholder"), ("encrypted", "left out as encrypted")]
    {
        let keys: Vec<_> = items(&config[key]).map(plain).collect();
        line.extend((!keys.is_empty()).then(|| format!("; {title}: {}", keys.join(", "))));
    }
    if config["needs_restart"] == true {
        line += "; the sidecar's own settings have changed, and apply after a restart";
    }
    Some(line)
}

fn freshness(status: &Value) -> String {
    match status["endpoints_age_seconds"].as_u64() {
        _ if status["streamed"] == true => "live from the control plane".into(),
        None if items(&status["services"]).next().is_none() => {
            "none; name a registry, as with --eureka, or give --rules".into()
        }
        _ if items(&status["services"]).next().is_none() => "none so far".into(),
        Some(age) => format!("as of {age} s ago"),
        None => "from the rules".into(),
    }
}

fn instance(instance: &Value) -> Vec<String> {
    let why_out = match &instance["ejected"] {
        out if out.is_object() => {
            format!("ejected for another {} s: {}", out["seconds_left"], plain(&out["reason"]))
        }
        _ if instance["fails_health_check"] == true => "fails its health check".into(),
        _ if instance["backup"] == true => "backup".into(),
        _ => String::new(),
    };
    let cells = ["address", "status", "zone", "lane", "weight", "in_flight"]
        .map(|key| plain(&instance[key]));
    cells
        .into_iter()
        .chain([
            millis(&instance["latency_ms"]),
            plain(&instance["failures"]),
            plain(&instance["source"]),
            why_out,
        ])
        .collect()
}
