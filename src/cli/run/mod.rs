//! `outrigger run`: putting a sidecar together.

mod app;
mod identity;
mod identity_flags;
mod inbound;
mod inbound_flags;
mod leases;
mod life;
mod observing;
mod probe;
mod settings;
mod sources;

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    sync::Arc,
};

pub use settings::{EXAMPLES, Settings};
use tokio_util::sync::CancellationToken;

use self::{app::App, leases::Leases, life::Life};
use super::{
    Ended,
    bind::{self, bind},
    settings::Carried,
};
use crate::{
    admin::{self, SpringPages},
    catalog::{Awaited, Catalog, LocalApp, Source},
    child,
    control::client::OwnRegistries,
    health, kube,
    lifecycle::{self, AppStatus, Signals},
    model::Status,
    net,
    observe::ProcessMetrics,
    proxy::{Listener, Pages, Proxy, Purpose},
    registry::eureka,
    rules,
    tls::Mesh,
};

pub async fn run(settings: Settings, carried: Carried) -> Ended {
    settings.common.start();
    carried.notes.iter().for_each(|note| tracing::warn!("{note}"));
    let signals = Signals::new()?;
    let metrics = ProcessMetrics::install()?;
    let descriptors = bind::raise_descriptor_limit();
    child::collect_children()?;

    let named = app::named(&settings)?;
    let needs_registry = settings.register || (settings.fetch && settings.control.is_empty());
    let default = (settings.name.is_some() && needs_registry).then_some(eureka::DEFAULT_URL);
    let (registries, mut feeds) =
        settings.registries.open(settings.zone(), default, settings.fetch_interval).await?;
    if !settings.fetch {
        feeds.clear();
    }
    let own = OwnRegistries {
        back_ends: feeds.back_ends(),
        eureka: registries.eureka.clone().filter(|_| settings.fetch).map(eureka::Reader::new),
    };
    let (fetches, has_control) = (!own.back_ends.is_empty(), !settings.control.is_empty());
    let places = if named.is_some() { leases::wanted(&settings, &registries)? } else { Vec::new() };
    let awaited = Awaited::new(fetches, has_control);
    inbound::check(&settings)?;
    let (mesh, identity) = identity::establish(&settings).await?.unzip();
    let catalog = Catalog::new(settings.local(mesh.clone()), awaited);
    if let Some(given) = &carried.rules {
        catalog.set_rules(Source::Settings, Ok(rules::versioned(given, None)))?;
    }
    let state_dir = sources::start_from_disk(&settings, fetches, &catalog)?;

    let mut listeners = listeners(&settings).map_err(|error| match bind::quietly(settings.admin_listen) {
        Ok(_) => error,
        Err(_) => format!("{error}. Another sidecar on this host also needs its own --admin-listen and --status-listen").into(),
    })?;
    let local_app = Arc::<LocalApp>::default();
    let inbound = inbound::listener(&settings, mesh.clone(), Arc::clone(&local_app))?;
    let inbound_port = inbound
        .as_ref()
        .map(|listener| listener.socket.local_addr())
        .transpose()?
        .map(|own| own.port());
    listeners.extend(inbound);
    let admin = bind("admin-listen", settings.admin_listen)?;
    let status = bind("status-listen", settings.status_listen)?;
    let variables = [
        ("OUTRIGGER_URL", format!("http://{}", to_dial(&listeners[0].socket)?)),
        ("OUTRIGGER_ADMIN", to_dial(&admin)?.to_string()),
    ];
    tokio::spawn(health::check_instances(Arc::clone(&catalog)));
    let idle = Some(settings.unsubscribe_after).filter(|idle| !idle.is_zero());
    tokio::spawn(Arc::clone(&catalog).tidy(idle));
    if fetches {
        tokio::spawn(sources::poll_registries(feeds, has_control, Arc::clone(&catalog)));
    }
    if let Some(address) = settings.dns_listen {
        let socket = bind::bind_udp("dns-listen", address)?;
        let twin = bind::twin(socket.local_addr()).and_then(|twin| UdpSocket::bind(twin).ok());
        [socket]
            .into_iter()
            .chain(twin)
            .try_for_each(|socket| kube::serve_dns(socket, Arc::clone(&catalog)))?;
    }

    let app = match named {
        Some(named) => Some(
            App::describe(
                &settings,
                named,
                &registries,
                status.local_addr()?,
                inbound_port.map(|port| (port, identity.as_ref())),
            )
            .await?,
        ),
        None => None,
    };
    if let Some(app) = app.as_ref().filter(|_| settings.inbound.takes_plain()) {
        catalog.follow_siblings(app.as_instance());
    }
    let health = if app.is_some() { Status::Starting } else { Status::Up };
    let app_status = AppStatus::new(health, &places, local_app);
    if settings.drained {
        app_status.hold(Status::OutOfService);
    }
    let sidecar = admin::Sidecar {
        control_error: Arc::default(),
        catalog: Arc::clone(&catalog),
        metrics,
        observers: settings.observing.start(settings.service())?,
        proxy_port: listeners[0].socket.local_addr()?.port(),
        app_status: app_status.clone(),
        quit: CancellationToken::new(),
        instance_id: app
            .as_ref()
            .filter(|_| !places.is_empty())
            .map(|app| app.registration.id.clone()),
        info: admin::nested(&settings.info).into(),
    };
    let pages = settings.spring_endpoints().map(|under| {
        Arc::new(SpringPages { sidecar: sidecar.clone(), under: under.into() }) as Arc<dyn Pages>
    });
    let proxy =
        Proxy::start(&catalog, listeners, pages, &sidecar.observers, settings.workers.into())?;
    net::serve_few(
        admin,
        admin::guarded(sidecar.admin_routes(), Some(settings.allowed_hosts.clone())),
    )?;
    // Only a control plane on this host could make use of a port on loopback.
    let is_near = settings.control.iter().all(|url| url.dial.address.is_loopback());
    let status_port = Some(status.local_addr()?)
        .filter(|own| is_near || !own.ip().is_loopback())
        .map_or(0, |own| own.port());
    net::serve_few(status, sidecar.status_routes())?;

    if has_control {
        let link = sources::link(&settings, own, app.as_ref(), &sidecar, status_port)?;
        tokio::spawn(link.run());
    }
    let mut leases = Leases::default();
    if let Some(App { probe, registration, .. }) = app {
        let (every, timeout) = (settings.health_interval, settings.health_timeout);
        let watch = lifecycle::watch_app(probe, every, timeout, app_status.clone());
        // Plain calls need no certificate, and one that nobody asked for may never come.
        let mesh = mesh
            .filter(|_| !settings.inbound.takes_plain() || settings.identity.mtls == Some(true));
        let can_take_calls = inbound_port.map(|_| can_take_calls(mesh, Arc::clone(&catalog)));
        tokio::spawn(async {
            if let Some(can_take_calls) = can_take_calls {
                can_take_calls.await;
            }
            watch.await
        });
        leases = Leases::keep(&settings, registries, &registration, &app_status);
    }

    let life = Life { settings: &settings, sidecar, proxy, leases, state_dir };
    life.run(signals, &variables, descriptors).await
}

/// The first is `--listen`.
fn listeners(settings: &Settings) -> Result<Vec<Listener>, Box<dyn std::error::Error>> {
    // The JVM listened on both loopbacks, and to some apps `localhost` is only IPv6's.
    let calls = ("listen", settings.listen, Purpose::Calls, settings.spring_endpoints().is_some());
    let captured =
        settings.capture_listen.map(|address| ("capture-listen", address, Purpose::Capture, true));
    let plain = settings
        .tcp_listen
        .iter()
        .map(|(address, name)| ("tcp-listen", *address, Purpose::Tcp(name.clone()), false));
    let mut listeners = Vec::new();
    for (flag, address, purpose, has_twin) in [calls].into_iter().chain(captured).chain(plain) {
        let socket = bind(flag, address)?;
        let twin = bind::twin(socket.local_addr())
            .filter(|_| has_twin)
            .and_then(|twin| bind::quietly(twin).ok());
        listeners.extend(
            [socket]
                .into_iter()
                .chain(twin)
                .map(|socket| Listener { socket, purpose: purpose.clone() }),
        );
    }
    Ok(listeners)
}

/// The app stays STARTING while the inbound port that it advertises would refuse everyone.
async fn can_take_calls(mesh: Option<Mesh>, catalog: Arc<Catalog>) {
    if let Some(mesh) = mesh {
        mesh.wait().await;
    }
    catalog.until(|snapshot| !snapshot.lacks_rules).await;
}

/// Where a process on this host reaches `socket`.
fn to_dial(socket: &std::net::TcpListener) -> io::Result<SocketAddr> {
    socket.local_addr().map(super::values::on_loopback_if_anywhere)
}
