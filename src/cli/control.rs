//! `outrigger control`.

use std::{net::SocketAddr, path::PathBuf, process::ExitCode};

use clap::{ArgAction, Args};

use super::{
    Common, Ended,
    bind::{self, bind},
    values::{self, Unechoed},
};
use crate::{
    admin,
    control::{self, RulesFeed},
    lifecycle::Signals,
    model::cause_of,
    net::WebUrl,
    observe::ProcessMetrics,
    registry::eureka::server::EmbeddedRegistry,
    rules::{CaFiles, RulesFile},
};

#[derive(Args)]
pub struct Settings {
    /// The rules to stream to sidecars, read again when they change
    #[arg(long, value_name = "PATH")]
    rules: Option<PathBuf>,
    /// The fleet's Eureka servers, separated by commas. With none, the embedded registry is served
    #[arg(long, value_name = "URLS", value_delimiter = ',', value_parser = Unechoed(values::url))]
    eureka: Vec<WebUrl>,
    /// Where sidecars connect, with gRPC
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:15010", value_parser = values::listen_address)]
    listen: SocketAddr,
    /// Where /metrics and the embedded registry's /eureka are
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8761", value_parser = values::listen_address)]
    http_listen: SocketAddr,
    /// Whether the embedded registry holds on to leases when many go silent at once
    #[arg(long, value_name = "BOOL", default_value = "true", action = ArgAction::Set, value_parser = values::boolean)]
    self_preservation: bool,
    #[command(flatten)]
    common: Common,
}

pub async fn run(settings: Settings) -> Ended {
    settings.common.start_logging();
    let mut signals = Signals::new()?;
    let mut routes = admin::control_routes(ProcessMetrics::install()?);
    bind::raise_descriptor_limit();

    let opened = settings.rules.map(|path| RulesFile::open(&path, CaFiles::unread)).transpose()?;
    let (file, rules) = opened.unzip();
    let feed = RulesFeed::new(rules.unwrap_or_default());
    if let Some(mut file) = file {
        let feed = feed.clone();
        tokio::spawn(async move {
            loop {
                feed.offer(file.changed().await);
            }
        });
    }
    if settings.eureka.is_empty() {
        let registry = EmbeddedRegistry::new(settings.self_preservation);
        routes = routes.merge(registry.routes());
        tokio::spawn(registry.expire_leases());
    }

    let streams = tokio::net::TcpListener::from_std(bind("listen", settings.listen)?)?;
    bind::serve(bind("http-listen", settings.http_listen)?, routes)?;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");
    tokio::select! {
        served = control::serve(streams, feed) => served.map_err(|error| cause_of(&error))?,
        _ = signals.next() => tracing::info!("stopped"),
    }
    Ok(ExitCode::SUCCESS)
}
