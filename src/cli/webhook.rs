//! `outrigger webhook`.

use std::{net::SocketAddr, path::PathBuf, process::ExitCode, sync::Arc};

use clap::{Args, CommandFactory};
use rustls::server::ResolvesServerCert;

use super::{Common, Ended, bind::bind, inject::SidecarFlags, values};
use crate::{
    admin,
    kube::{CaBundle, webhook},
    lifecycle::Signals,
    net,
    observe::ProcessMetrics,
    registry::kubernetes::Cluster,
    task::spawn,
    tls::{self, Identity, Shown, Store},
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
    /// Without those: make a certificate, and keep it in the caBundle of this MutatingWebhookConfiguration
    #[arg(long, value_name = "NAME", value_parser = values::host)]
    configuration: Option<String>,
    #[command(flatten)]
    sidecar: SidecarFlags,
    #[command(flatten)]
    common: Common,
}

pub async fn run<Cli: CommandFactory>(settings: Webhook) -> Ended {
    settings.common.start();
    let mut signals = Signals::new()?;
    let metrics = ProcessMetrics::install()?;
    let routes =
        webhook::routes(settings.sidecar.injector::<Cli>()?).merge(admin::metrics_route(metrics));
    let identity: Arc<dyn ResolvesServerCert> = match (
        settings.tls_cert,
        settings.tls_key,
        settings.configuration,
    ) {
        (Some(certificate), Some(key), None) => {
            Identity::load(Store::new(certificate, None), Some(Store::new(key, None)))?
        }
        (None, None, Some(name)) => {
            let shown = Arc::<Shown>::default();
            let mut bundle = CaBundle::new(Cluster::connect(&[]).await?, name, shown.clone());
            tokio::select! {
                () = bundle.settle() => spawn(bundle.keep()),
                _ = signals.next() => return Ok(ExitCode::SUCCESS),
            };
            shown
        }
        _ => {
            return Err("the API server calls only over TLS; give --tls-cert and --tls-key, or else --configuration".into());
        }
    };
    net::serve(bind("listen", settings.listen)?, routes, Some(tls::server_config(identity)?))?;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");

    signals.next().await;
    tracing::info!("stopped");
    Ok(ExitCode::SUCCESS)
}
