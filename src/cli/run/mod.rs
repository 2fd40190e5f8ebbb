//! `outrigger run`.

mod app;
mod settings;
mod sources;

use std::{process::ExitCode, sync::Arc, time::Duration};

pub use settings::{EXAMPLES, Settings};
use tokio::{sync::Notify, task::JoinHandle, time::timeout};
use tokio_util::sync::CancellationToken;

use self::app::App;
use super::{
    Ended,
    bind::{self, bind},
};
use crate::{
    admin,
    catalog::{Awaited, Catalog},
    health,
    lifecycle::{self, Signals},
    net::{self, WebUrl},
    observe::ProcessMetrics,
    proxy::{Listener, Proxy},
    registry::eureka,
};

/// Enough to pass over one hung server.
const CANCEL_TIME: Duration = Duration::from_secs(5);

pub async fn run(settings: Settings) -> Ended {
    settings.common.start_logging();
    let mut signals = Signals::new()?;
    let metrics = ProcessMetrics::install()?;
    bind::raise_descriptor_limit();

    let named = app::named(&settings)?;
    let mut servers = settings.eureka.clone();
    if servers.is_empty() && named.is_some() {
        servers.push(eureka::DEFAULT_URL.parse()?);
    }
    let awaited = Awaited::new(!servers.is_empty(), !settings.control.is_empty());
    let catalog = Catalog::new(settings.local(), awaited);
    let state_dir = sources::start_from_disk(&settings, !servers.is_empty(), &catalog)?;

    let draining = CancellationToken::new();
    let sidecar =
        admin::Sidecar { catalog: Arc::clone(&catalog), metrics, draining: draining.clone() };
    let proxy = Proxy::start(&catalog, listeners(&settings)?, settings.workers.into())?;
    net::serve(bind("admin-listen", settings.admin_listen)?, sidecar.admin_routes(), None)?;
    net::serve(bind("status-listen", settings.status_listen)?, sidecar.status_routes(), None)?;
    tokio::spawn(health::check_instances(Arc::clone(&catalog)));
    tokio::spawn(
        Arc::clone(&catalog).tidy(Some(settings.unsubscribe_after).filter(|idle| !idle.is_zero())),
    );
    if !servers.is_empty() {
        tokio::spawn(sources::poll_registry(
            servers.clone(),
            settings.fetch_interval,
            Arc::clone(&catalog),
        ));
    }

    let app = match (named, servers.first()) {
        (Some(named), Some(first)) => {
            Some(App::describe(&settings, named, &first.dial.address).await?)
        }
        _ => None,
    };
    let renew_now = Arc::new(Notify::new());
    if !settings.control.is_empty() {
        let link =
            sources::link(&settings, &servers, app.as_ref(), &catalog, Arc::clone(&renew_now))?;
        tokio::spawn(link.run());
    }
    let lease = app.map(|app| Lease::keep(app, servers, &settings, &draining, renew_now));
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");

    signals.next().await;
    draining.cancel();
    tokio::select! {
        () = stop(&settings, &proxy, lease) => {
            if let Some(Err(error)) = state_dir.map(|state_dir| state_dir.save(&catalog)) {
                tracing::warn!(%error, "cannot write the state file");
            }
            Ok(ExitCode::SUCCESS)
        }
        code = signals.next() => {
            tracing::warn!("a second signal; stopping at once");
            Ok(code.into())
        }
    }
}

fn listeners(settings: &Settings) -> Result<Vec<Listener>, String> {
    let mut listeners = vec![Listener { socket: bind("listen", settings.listen)?, service: None }];
    for (address, service) in &settings.tcp_listen {
        listeners.push(Listener {
            socket: bind("tcp-listen", *address)?,
            service: Some(service.clone()),
        });
    }
    Ok(listeners)
}

/// The app's registration, kept in the background.
struct Lease {
    leaving: CancellationToken,
    task: JoinHandle<()>,
}

impl Lease {
    fn keep(
        app: App,
        servers: Vec<WebUrl>,
        settings: &Settings,
        draining: &CancellationToken,
        renew_now: Arc<Notify>,
    ) -> Self {
        let (registrar, status) =
            (eureka::Registrar::new(servers, &app.registration), app.status.subscribe());
        tokio::spawn(lifecycle::watch_app(
            app.probe,
            settings.health_interval,
            app.status,
            draining.clone(),
        ));
        let (heartbeat, leaving) = (settings.heartbeat_interval, CancellationToken::new());
        let task = tokio::spawn(lifecycle::stay_registered(
            registrar,
            heartbeat,
            status,
            renew_now,
            leaving.clone(),
        ));
        Self { leaving, task }
    }
}

/// A sidecar that only calls drains too: its app got the same signal, and may have last calls.
async fn stop(settings: &Settings, proxy: &Proxy, lease: Option<Lease>) {
    let drain = humantime::format_duration(settings.drain);
    tracing::info!(%drain, "draining; a second signal stops at once");
    tokio::time::sleep(settings.drain).await;
    if timeout(settings.stop_timeout, proxy.finish()).await.is_err() {
        tracing::warn!("calls are still in flight after --stop-timeout; cutting them off");
    }
    if let Some(Lease { leaving, task }) = lease {
        leaving.cancel();
        if timeout(CANCEL_TIME, task).await.is_err() {
            tracing::warn!("the registry does not answer; the lease will expire");
        }
    }
    tracing::info!("stopped");
}
