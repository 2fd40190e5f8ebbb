//! `outrigger webhook`.

use std::{net::SocketAddr, path::PathBuf, process::ExitCode};

use clap::{Args, CommandFactory};

use super::{Common, Ended, bind::bind, inject::SidecarFlags, values};
use crate::{
    admin,
    kube::webhook,
    lifecycle::Signals,
    net,
    observe::ProcessMetrics,
    tls::{self, Identity, Store},
};

#[derive(Args)]
pub struct Webhook {
    /// Where the API server sends reviews, to /inject. It also has /metrics, /ready and /live
    #[arg(long, value_name = "ADDR", default_value = "[::]:15017", value_parser = values::listen_address)]
    listen: SocketAddr,
    /// A PEM certificate chain, read again when it changes
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    #[command(flatten)]
    sidecar: SidecarFlags,
    #[command(flatten)]
    common: Common,
}

pub async fn run<Cli: CommandFactory>(settings: Webhook) -> Ended {
    settings.common.start();
    let mut signals = Signals::new()?;
    let metrics = ProcessMetrics::install()?;
    let files = settings.tls_cert.zip(settings.tls_key);
    let (certificate, key) =
        files.ok_or("the API server calls only over TLS; give --tls-cert and --tls-key")?;
    let identity = Identity::load(Store::new(certificate, None), Some(Store::new(key, None)))?;
    let routes =
        webhook::routes(settings.sidecar.injector::<Cli>()?).merge(admin::metrics_route(metrics));
    net::serve(bind("listen", settings.listen)?, routes, Some(tls::server_config(identity)?))?;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");

    signals.next().await;
    tracing::info!("stopped");
    Ok(ExitCode::SUCCESS)
}
