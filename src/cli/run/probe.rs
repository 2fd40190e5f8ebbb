//! The app's health check, as the flags describe it.

use std::error::Error;

use super::Settings;
use crate::{
    cli::values::HealthUrl,
    health::{HttpOptions, Probe},
    model::Address,
    net::{Dial, Secure, WebUrl},
    tls::Trust,
};

/// `advertised` is where callers are sent. Until that is known, only a check that names its own
/// port can run, and any other is `None`.
pub fn describe(
    settings: &Settings,
    advertised: Option<&Address>,
) -> Result<Option<Probe>, Box<dyn Error>> {
    if let Some(command) = &settings.health_command {
        return Ok(Some(Probe::Command(command.clone())));
    }
    let own = advertised.and_then(|advertised| {
        let port = settings.app_port.unwrap_or(advertised.port());
        // Its certificate is made for the name that callers use.
        let secure = Secure { server_name: Some(advertised.host().into()), ..Secure::default() };
        let tls = settings.app_port.is_none().then_some(secure);
        Some(Dial { tls, ..Dial::plain(Address::new(settings.app_host(), port).ok()?) })
    });

    let options = HttpOptions {
        headers: settings.health_header.iter().cloned().collect(),
        takes_redirects: settings.health_redirects,
    };
    let probe = match settings.health_url.clone() {
        None => own.map(Probe::Tcp),
        Some(HealthUrl::Tcp(dial)) => dial.or(own).map(Probe::Tcp),
        Some(HealthUrl::Grpc(dial, service)) => dial.or(own).map(|dial| Probe::Grpc(dial, service)),
        Some(HealthUrl::Path(path)) => {
            own.map(|dial| Probe::Http(WebUrl { dial, path, authorization: None }, options))
        }
        Some(HealthUrl::Url(url)) => Some(Probe::Http(url, options)),
    };
    let Some(mut probe) = probe else { return Ok(None) };
    if let Probe::Http(WebUrl { dial, .. }, _) | Probe::Grpc(dial, _) | Probe::Tcp(dial) =
        &mut probe
    {
        dial.fallback_ip = settings.advertised_ip().filter(|_| dial.address.host() == "localhost");
    }
    if let Probe::Http(WebUrl { dial, .. }, _) | Probe::Grpc(dial, _) = &mut probe
        && let Some(tls) = &mut dial.tls
    {
        if settings.health_insecure {
            tls.trust = Trust::anyone(None)?;
        } else if let Some(roots) = &settings.health_ca {
            tls.trust = Trust::from_file(roots)?;
        }
    } else if settings.health_ca.is_some() {
        return Err("--health-ca needs an https or grpcs --health-url".into());
    }
    Ok(Some(probe))
}
