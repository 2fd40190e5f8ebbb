//! `outrigger run`.

mod app;
mod settings;

use std::{process::ExitCode, sync::Arc, time::Duration};

pub use settings::{EXAMPLES, Settings};
use tokio::{sync::watch, task::JoinHandle, time::timeout};
use tokio_util::sync::CancellationToken;

use self::app::App;
use super::{
    Ended,
    bind::{self, bind},
};
use crate::{
    admin,
    catalog::{Awaited, Catalog, Source},
    control, health,
    lifecycle::{self, Signals},
    model::Status,
    net::WebUrl,
    observe::ProcessMetrics,
    proto,
    proxy::{Listener, Proxy},
    registry::{self, eureka},
    rules::{CaFiles, RulesFile},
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
    let awaited = Awaited::new(!servers.is_empty(), settings.control.is_some());
    let catalog = Catalog::new(settings.zone(), awaited);
    if let Some(path) = &settings.rules {
        let (file, rules) = RulesFile::open(path, CaFiles::read)?;
        catalog.set_rules(Source::File, Ok(rules))?;
        tokio::spawn(follow_file(file, Arc::clone(&catalog)));
    }

    let draining = CancellationToken::new();
    let sidecar =
        admin::Sidecar { catalog: Arc::clone(&catalog), metrics, draining: draining.clone() };
    let proxy = Proxy::start(&catalog, listeners(&settings)?, settings.workers.into())?;
    bind::serve(bind("admin-listen", settings.admin_listen)?, sidecar.admin_routes())?;
    bind::serve(bind("status-listen", settings.status_listen)?, sidecar.status_routes())?;
    tokio::spawn(health::check_instances(Arc::clone(&catalog)));
    if !servers.is_empty() {
        let (discovery, catalog) = (eureka::Discovery::new(servers.clone()), Arc::clone(&catalog));
        let deliver = move |directory| catalog.set_directory(directory);
        tokio::spawn(registry::follow(discovery, settings.fetch_interval, deliver));
    }

    let mut hello =
        proto::Hello { version: env!("CARGO_PKG_VERSION").into(), ..Default::default() };
    let mut lease = None;
    if let (Some(named), Some(first)) = (named, servers.first()) {
        let app = App::describe(&settings, named, &first.dial.address).await?;
        (hello.service, hello.instance_id) = (named.0.to_string(), app.registration.id.clone());
        lease = Some(Lease::keep(app, servers, &settings, &draining));
    }
    if let Some(url) = &settings.control {
        tokio::spawn(control::follow(url.clone(), hello, Arc::clone(&catalog)));
    }
    tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");

    signals.next().await;
    draining.cancel();
    tokio::select! {
        () = stop(&settings, &proxy, lease) => Ok(ExitCode::SUCCESS),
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

async fn follow_file(mut file: RulesFile, catalog: Arc<Catalog>) {
    loop {
        // The catalog reports what it rejects.
        let _ = catalog.set_rules(Source::File, file.changed().await);
    }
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
    ) -> Self {
        let (status, statuses) = watch::channel(Status::Starting);
        tokio::spawn(lifecycle::watch_app(
            app.probe,
            settings.health_interval,
            status,
            draining.clone(),
        ));
        let (registrar, leaving) =
            (eureka::Registrar::new(servers, &app.registration), CancellationToken::new());
        let heartbeat = settings.heartbeat_interval;
        let task = tokio::spawn(lifecycle::stay_registered(
            registrar,
            heartbeat,
            statuses,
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
