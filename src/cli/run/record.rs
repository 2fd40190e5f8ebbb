//! An app's own Eureka registration, as the flags that would describe it.

use std::time::Duration;

use super::Settings;
use crate::{
    cli::values,
    model::{Address, Instance},
    registry::eureka::wire::Record,
};

/// `flags`, with what they leave open taken from `record`.
pub fn complete(
    flags: &Settings,
    record: &Record,
    inbound_port: Option<u16>,
) -> Result<Settings, String> {
    let mut settings = flags.clone();
    // Those flags have registered an instance already, and it stays that one.
    if flags.name.is_none() || flags.app_port.or(flags.secure_port).is_none() {
        take_names(&mut settings, record)?;
        take_address(&mut settings, record)?;
        take_pages(&mut settings, record);
        take_lease(&mut settings, record);
    }
    let (inbound, app_port) = (&flags.inbound, settings.app_port.map(|port| port.to_string()));
    let pairs = record.metadata.iter().filter_map(|(key, value)| {
        let is_apps_port = key == Instance::MANAGEMENT_PORT && Some(value) == app_port.as_ref();
        let value = match inbound_port.filter(|_| is_apps_port) {
            Some(_) if inbound.inbound_strict => return None,
            Some(port) if inbound.takes_plain() => port.to_string(),
            _ => value.clone(),
        };
        Some((key.clone(), value))
    });
    settings.metadata = pairs.chain(flags.metadata.iter().cloned()).collect();
    Ok(settings)
}

fn take_names(settings: &mut Settings, record: &Record) -> Result<(), String> {
    let vips = |field| -> Vec<_> { record.vips(field).flat_map(values::vip).collect() };
    if settings.name.is_none() {
        // Eureka has the name in upper case, and the VIP as it was written.
        let written = vips("vipAddress").into_iter().find(|vip| vip.to_uppercase() == record.app);
        let name = values::spelled_name(&written.unwrap_or_else(|| record.app.to_lowercase()));
        settings.name = Some(name.map_err(|cause| format!("app: {cause}"))?);
        if settings.vip.is_empty() {
            settings.vip = vips("vipAddress");
            if settings.secure_vip.is_empty() {
                settings.secure_vip = vips("secureVipAddress");
            }
        }
    }
    if settings.instance_id.is_none() {
        let id =
            values::instance_id(record.id()).map_err(|cause| format!("instanceId: {cause}"))?;
        settings.instance_id = Some(id);
    }
    settings.app_group = settings.app_group.take().or(record.texts.get("appGroupName").cloned());
    Ok(())
}

fn take_address(settings: &mut Settings, record: &Record) -> Result<(), String> {
    if settings.app_port.or(settings.secure_port).is_none() {
        (settings.app_port, settings.secure_port) =
            (record.port.if_enabled(), record.secure_port.if_enabled());
        // Spring's callers take the plain port if there is no other, even where it is turned off.
        if settings.secure_port.is_none() {
            settings.app_port = Some(record.port.number);
        } else if settings.inbound.address().is_some() {
            return Err(
                "securePort is enabled, and the inbound port passes calls only to a plain one"
                    .into(),
            );
        }
        if settings.secure_port.or(settings.app_port) == Some(0) {
            return Err("port: it must be a number from 1 to 65535".into());
        }
        // Spring enables a plain port beside a secure one, whether or not anything listens there.
        if let Some(port) = settings.secure_port.filter(|_| settings.health_url.is_none()) {
            settings.health_url = Some(values::health_url(&format!("tcp://localhost:{port}"))?);
        }
    }
    let ip = values::ip(&record.ip_addr).ok();
    let is_chosen = settings.advertise.is_some()
        || settings.advertise_ip.is_some()
        || settings.prefer_host_name
        || !(settings.advertise_network.is_empty() && settings.ignore_interface.is_empty());
    if !is_chosen {
        let host = values::host(&record.host_name)
            .or_else(|cause| ip.map(|ip| ip.to_string()).ok_or(format!("hostName: {cause}")))?;
        (settings.advertise, settings.advertise_ip) = (Some(host), ip);
        settings.is_advertised_by_app = true;
    }
    Ok(())
}

/// A page on the app's own port becomes a path, and so moves with the address that is registered.
fn take_pages(settings: &mut Settings, record: &Record) {
    let (called, is_strict) =
        (settings.secure_port.or(settings.app_port), settings.inbound.inbound_strict);
    let page = |field: &str| {
        let url = values::page(record.texts.get(field)?).ok()?;
        let (scheme, rest) = url.split_once("://")?;
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let at = Address::parse(authority, Some(if scheme == "https" { 443 } else { 80 })).ok();
        let own_hosts = [&record.host_name, &record.ip_addr];
        match at.filter(|at| own_hosts.iter().any(|own| own.eq_ignore_ascii_case(at.host()))) {
            // Nobody without a certificate could read it, so the sidecar's own pages stand in.
            Some(at) if Some(at.port()) == called && is_strict => None,
            Some(at) if Some(at.port()) == called => {
                Some(format!("/{}", path.trim_start_matches('/')))
            }
            Some(at) => Some(format!("{scheme}://localhost:{}{path}", at.port())),
            None => Some(url.clone()),
        }
    };
    let health = settings.secure_port.and(page("secureHealthCheckUrl")).or(page("healthCheckUrl"));
    settings.home_page = settings.home_page.take().or(page("homePageUrl"));
    settings.status_page = settings.status_page.take().or(page("statusPageUrl"));
    settings.health_page = settings.health_page.take().or(health);
}

fn take_lease(settings: &mut Settings, record: &Record) {
    let seconds = |count: u32| Duration::from_secs(count.into());
    let (interval, duration) =
        (seconds(record.lease.interval_secs), seconds(record.lease.duration_secs));
    if settings.heartbeat_interval.is_none() && settings.lease_duration.is_none() {
        settings.heartbeat_interval = Some(interval);
        settings.lease_duration = Some(duration).filter(|duration| *duration > interval);
    }
}
