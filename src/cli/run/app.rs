//! The local app, as the flags describe it.

use std::{error::Error, net::SocketAddr};

use super::{Settings, probe};
use crate::{
    cli::registries::Registries,
    control::InstanceKey,
    health::Probe,
    lifecycle::{Choice, OwnAddress},
    model::{Address, Instance, ServiceName, SpiffeId, unix_millis},
    registry::Registration,
    spring::own,
};

pub struct App {
    pub registration: Registration,
    pub probe: Probe,
    /// Set if there is a control plane to report to.
    pub key: Option<InstanceKey>,
}

/// The app's name, and the port that callers use; `None` for a sidecar that only calls.
pub fn named(settings: &Settings) -> Result<Option<(&ServiceName, u16)>, &'static str> {
    let is_checked = settings.health_url.is_some() || settings.health_command.is_some();
    match (settings.service(), settings.secure_port.or(settings.app_port)) {
        _ if settings.health_url.is_some() && settings.health_command.is_some() => {
            Err("give either --health-url or --health-command, not both")
        }
        _ if settings.lease_duration.is_some_and(|lease| lease < settings.heartbeat_interval) => {
            Err("--lease-duration is shorter than --heartbeat-interval, so the lease would lapse")
        }
        (Some(name), Some(port)) => Ok(Some((name, port))),
        (Some(_), None) if !settings.register && !is_checked => Ok(None),
        (Some(_), None) => Err("--name needs --app-port, the port on which others call the app"),
        (None, None) if !is_checked => Ok(None),
        (None, _) => Err("--app-port and --health-url need --name, the service to register as"),
    }
}

impl App {
    /// `status_listen` is where the sidecar's own health and status pages are, and `inbound` its
    /// inbound port with any identity.
    pub async fn describe(
        settings: &Settings,
        (service, port): (&ServiceName, u16),
        registries: &Registries,
        status_listen: SocketAddr,
        inbound: Option<(u16, Option<&SpiffeId>)>,
    ) -> Result<Self, Box<dyn Error>> {
        let machine = Machine::find(settings, registries).await;
        let given = settings.advertise.as_deref();
        let named = settings.prefer_host_name.then_some(&*machine.name);
        let host = given.or(named).map_or_else(|| machine.address.0.to_string(), String::from);
        let resolved = match given {
            Some(host) if settings.advertise_ip.is_none() => OwnAddress::of(host).await,
            _ => None,
        };
        let ip = resolved.map_or(machine.address.0, |resolved| resolved.0);
        if given.is_none() && ip.is_loopback() && settings.register {
            tracing::info!(%ip, "advertising loopback, as the registry is there; other hosts need --advertise");
        }
        let [strict, plain] = [settings.inbound.inbound_strict, settings.inbound.takes_plain()]
            .map(|is_on| inbound.filter(|_| is_on).map(|(port, _)| port));
        let (port, secure_port) =
            (strict.or(plain).unwrap_or(port), strict.or(settings.secure_port));
        let address = Address::new(&host, port)?;
        let probe = probe::describe(settings, &address)?;

        let is_seen = !status_listen.ip().is_loopback() || ip.is_loopback();
        // The sidecar's pages stand in for an app that has none.
        let status_address = Address::new(&host, status_listen.port())?;
        let page = |name| match &probe {
            Probe::Http(url, _) if settings.spring_endpoints().is_none() && strict.is_none() => {
                let is_on_app =
                    url.dial.tls.is_none() && Some(url.dial.address.port()) == settings.app_port;
                // The app may listen on loopback only. But a call to `/` may be handed over.
                let path = url.path.split('?').next().filter(|path| *path != "/");
                Some(match path.filter(|_| plain.is_some() && is_on_app) {
                    Some(path) => format!("http://{address}{path}"),
                    None => seen_from_outside(&url.to_string(), &host),
                })
            }
            _ if !is_seen => None,
            _ => Some(format!("http://{status_address}/actuator/{name}")),
        };
        let scheme = if secure_port.is_some() { "https" } else { "http" };
        let link = |given: &Option<String>| match machine.fill_url(given.as_ref()?) {
            path if path.starts_with('/') => Some(format!("{scheme}://{address}{path}")),
            url => Some(seen_from_outside(&url, &host)),
        };

        let key = (settings.register && !settings.control.is_empty()).then(InstanceKey::generate);
        let key = key.transpose()?;
        let management = settings
            .spring_endpoints()
            .map(|_| ("management.port", status_listen.port().to_string()));
        let metadata = management
            .into_iter()
            .chain(settings.metadata.iter().map(|(key, value)| (&**key, machine.fill(value))))
            .chain(settings.zone().map(|zone| ("zone", zone.into())))
            .chain(plain.map(|_| (Instance::INBOUND_PLAIN, "true".into())))
            .chain(inbound.and_then(|(port, id)| Some((port, id?))).into_iter().flat_map(
                |(port, id)| {
                    [
                        (Instance::MTLS_PORT, port.to_string()),
                        (Instance::MTLS_IDENTITY, id.to_string()),
                    ]
                },
            ))
            .chain(key.as_ref().map(|key| (InstanceKey::METADATA, key.digest())))
            .chain(
                key.as_ref()
                    .filter(|_| is_seen)
                    .map(|_| (Instance::METRICS_PORT, status_listen.port().to_string())),
            );
        let or = |given: &[String], default: &[String]| {
            if given.is_empty() { default.to_vec() } else { given.to_vec() }
        };
        let vips = or(&settings.vip, &[service.to_string()]);
        let id = settings.instance_id.as_ref().map(|id| machine.fill(id));
        let registration = Registration {
            service: service.clone(),
            name: settings.name.iter().map(|(_, written)| &**written).collect(),
            id: id.unwrap_or_else(|| format!("{host}:{service}:{port}")),
            ip: if settings.advertise_network.is_empty() { ip } else { machine.address.0 },
            port: plain.or(settings.app_port).filter(|_| strict.is_none()),
            secure_port,
            secure_vips: or(&settings.secure_vip, &vips),
            vips,
            group: settings.app_group.clone(),
            metadata: metadata.collect(),
            home_url: link(&settings.home_page).unwrap_or_else(|| format!("{scheme}://{address}/")),
            status_url: link(&settings.status_page).or_else(|| page("info")),
            health_url: link(&settings.health_page).or_else(|| page("health")),
            address,
            heartbeat_interval: settings.heartbeat_interval,
            lease_duration: settings.lease_duration,
        };
        Ok(Self { registration, key, probe })
    }

    /// As a registry would list it from now on.
    pub fn as_instance(&self) -> Instance {
        let Registration { id, address, ip, metadata, .. } = &self.registration;
        let described = Instance::new(id.as_str(), address.clone(), metadata.clone());
        Instance { ip: Some(*ip), revision: unix_millis(), ..described }
    }
}

/// What `{self.…}` stands for in a flag.
struct Machine {
    address: OwnAddress,
    name: String,
}

impl Machine {
    async fn find(settings: &Settings, registries: &Registries) -> Self {
        let choice = Choice {
            networks: settings.advertise_network.iter().flat_map(|list| list.0.clone()).collect(),
            ignored: settings.ignore_interface.iter().flat_map(|list| list.0.clone()).collect(),
        };
        let address = match settings.advertise_ip {
            Some(ip) => OwnAddress(ip),
            None => OwnAddress::choose(&choice, registries.nearest().await).await,
        };
        let texts = [
            &settings.instance_id,
            &settings.home_page,
            &settings.status_page,
            &settings.health_page,
        ];
        let mut texts =
            texts.into_iter().flatten().chain(settings.metadata.iter().map(|(_, value)| value));
        let is_needed =
            settings.prefer_host_name || texts.any(|text| text.contains(own::HOST_NAME));
        Self { name: if is_needed { address.name().await } else { String::new() }, address }
    }

    fn fill(&self, text: &str) -> String {
        text.replace(own::IP, &self.address.0.to_string())
            .replace(own::HOST_NAME, &self.name)
            .replace(own::RANDOM, &format!("{:032x}", fastrand::u128(..)))
    }

    fn fill_url(&self, text: &str) -> String {
        let ip = self.address.0.to_string();
        let filled = self.fill(text);
        if ip.contains(':') {
            filled.replacen(&format!("//{ip}"), &format!("//[{ip}]"), 1)
        } else {
            filled
        }
    }
}

/// `url`, on the advertised host if it is on loopback.
fn seen_from_outside(url: &str, advertised: &str) -> String {
    let outside = url.split_once("://").and_then(|(scheme, rest)| {
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let inside = Address::parse(authority, None).ok().filter(Address::is_loopback)?;
        Some(format!("{scheme}://{}{path}", Address::new(advertised, inside.port()).ok()?))
    });
    outside.unwrap_or_else(|| url.into())
}
