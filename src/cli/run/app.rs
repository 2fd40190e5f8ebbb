//! The local app, as the flags describe it.

use std::error::Error;

use tokio::sync::watch;

use super::Settings;
use crate::{
    cli::values::HealthUrl,
    control::InstanceKey,
    health::Probe,
    lifecycle,
    model::{Address, ServiceName, Stamped, Status},
    net::{Dial, WebUrl},
    registry::Registration,
};

pub struct App {
    pub registration: Registration,
    pub probe: Probe,
    pub status: watch::Sender<Stamped>,
    /// Set if there is a control plane to report to.
    pub key: Option<InstanceKey>,
}

/// The app's name and port; `None` for a sidecar that only calls.
pub fn named(settings: &Settings) -> Result<Option<(&ServiceName, u16)>, &'static str> {
    match (&settings.name, settings.app_port) {
        (Some(name), Some(port)) => Ok(Some((name, port))),
        (Some(_), None) => Err("--name needs --app-port, the port on which others call the app"),
        (None, None) if settings.health_url.is_none() => Ok(None),
        (None, _) => Err("--app-port and --health-url need --name, the service to register as"),
    }
}

impl App {
    pub async fn describe(
        settings: &Settings,
        (service, port): (&ServiceName, u16),
        registry: &Address,
    ) -> Result<Self, Box<dyn Error>> {
        let (host, ip) = lifecycle::advertised(settings.advertise.as_deref(), registry).await;
        let address = Address::new(&host, port)?;
        // An app that is advertised on 127.0.0.2 may listen only there.
        let is_alias = ip.is_loopback() && ip != std::net::Ipv4Addr::LOCALHOST;
        let local = if is_alias { address.clone() } else { Address::new("localhost", port)? };
        let url = settings.health_url.clone().map(|url| match url {
            HealthUrl::Url(url) => url,
            HealthUrl::Path(path) => {
                WebUrl { dial: Dial::plain(local.clone()), path, authorization: None }
            }
        });

        let zone = settings.zone().map(|zone| ("zone", zone));
        let metadata = settings.metadata.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        let key = (!settings.control.is_empty()).then(InstanceKey::generate).transpose()?;
        let digest = key.as_ref().map(InstanceKey::digest);
        let proof = digest.as_deref().map(|digest| (InstanceKey::METADATA, digest));
        let registration = Registration {
            service: service.clone(),
            id: format!("{host}:{service}:{port}"),
            address,
            ip,
            metadata: metadata.chain(zone).chain(proof).collect(),
            health_url: url.as_ref().map(|url| seen_from_outside(url, &host)),
            heartbeat_interval: settings.heartbeat_interval,
        };
        let status = watch::Sender::new(Stamped::now(Status::Starting));
        Ok(Self {
            registration,
            status,
            key,
            probe: url.map_or_else(|| Probe::tcp(local), Probe::Http),
        })
    }
}

fn seen_from_outside(url: &WebUrl, advertised: &str) -> String {
    let (mut url, address) = (url.clone(), &url.dial.address);
    if address.is_loopback()
        && let Ok(outside) = Address::new(advertised, address.port())
    {
        url.dial.address = outside;
    }
    url.to_string()
}
