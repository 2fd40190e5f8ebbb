//! The app's health check, as the flags describe it.

use std::error::Error;

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{ACCEPT, ACCEPT_ENCODING, HOST, USER_AGENT},
};

use super::Settings;
use crate::{
    cli::values::HealthUrl,
    health::{HttpOptions, Probe},
    lifecycle::Checks,
    model::Address,
    net::{Dial, Secure, WebUrl},
    tls::Trust,
};

/// Apps know the kubelet by the part before the slash. The rest is the oldest supported release.
const KUBELET: &str = "kube-probe/1.30";

/// `advertised` is where callers are sent. Until that is known, only a check that names its own
/// port can run, and any other is `None`.
pub fn describe(
    settings: &Settings,
    advertised: Option<&Address>,
) -> Result<Option<Checks>, Box<dyn Error>> {
    let own = advertised.and_then(|advertised| {
        let port = settings.app_port.unwrap_or(advertised.port());
        // Its certificate is made for the name that callers use.
        let secure = Secure { server_name: Some(advertised.host().into()), ..Secure::default() };
        let tls = settings.app_port.is_none().then_some(secure);
        Some(Dial { tls, ..Dial::plain(Address::new(settings.app_host(), port).ok()?) })
    });
    let (flags, headers) = (&settings.probing, &settings.health_header);
    let probe = match &settings.health_command {
        Some(command) => Some(Probe::Command(command.clone())),
        None => {
            let url = settings.health_url.clone().unwrap_or(HealthUrl::Tcp(None));
            probe(settings, url, headers, own.clone())?
        }
    };
    let Some(probe) = probe else { return Ok(None) };
    let startup_headers = Some(&flags.health_startup_header).filter(|own| !own.is_empty());
    let startup = flags.health_startup_url.clone();
    let startup =
        startup.map(|url| self::probe(settings, url, startup_headers.unwrap_or(headers), own));
    let startup = startup.transpose()?.flatten();

    let has_tls = |probe: &Probe| match probe {
        Probe::Http(WebUrl { dial, .. }, _) | Probe::Grpc(dial, _) => dial.tls.is_some(),
        _ => false,
    };
    let lacks_tls = !has_tls(&probe) && !startup.as_ref().is_some_and(has_tls);
    if settings.health_ca.is_some() && settings.health_command.is_none() && lacks_tls {
        return Err("--health-ca needs an https or grpcs --health-url".into());
    }
    Ok(Some(Checks {
        probe,
        startup,
        delay: flags.health_delay,
        every: settings.health_interval,
        timeout: settings.health_timeout,
        failures: flags.health_failures,
        successes: flags.health_successes,
        follows_restarts: flags.health_like_kubelet,
    }))
}

/// `own` is the app's port.
fn probe(
    settings: &Settings,
    url: HealthUrl,
    headers: &[(HeaderName, HeaderValue)],
    own: Option<Dial>,
) -> Result<Option<Probe>, Box<dyn Error>> {
    let options = HttpOptions {
        headers: headers.iter().cloned().collect(),
        takes_redirects: settings.health_redirects,
        is_kubelet: settings.probing.health_like_kubelet,
    };
    let probe = match url {
        HealthUrl::Tcp(dial) => dial.or(own).map(Probe::Tcp),
        HealthUrl::Grpc(dial, service) => dial.or(own).map(|dial| Probe::Grpc(dial, service)),
        HealthUrl::Path(path) => {
            own.map(|dial| Probe::Http(WebUrl { dial, path, authorization: None }, options))
        }
        HealthUrl::Url(url) => Some(Probe::Http(url, options)),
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
    }
    if let Probe::Http(url, options @ HttpOptions { is_kubelet: true, .. }) = &mut probe {
        ask_as_kubelet(&mut url.dial, &mut options.headers, settings.advertise.as_deref())?;
    }
    Ok(Some(probe))
}

/// The kubelet calls the pod's address, and an app may refuse any other name.
fn ask_as_kubelet(
    dial: &mut Dial,
    headers: &mut HeaderMap,
    advertised: Option<&str>,
) -> Result<(), Box<dyn Error>> {
    if let Some(host) = advertised.filter(|_| dial.address.host() == "localhost") {
        let pod = Address::new(host, dial.address.port())?;
        headers.entry(HOST).or_insert(pod.to_string().parse()?);
        dial.tls.iter_mut().for_each(|tls| tls.server_name = Some(pod.host().into()));
    }
    for (name, value) in [(USER_AGENT, KUBELET), (ACCEPT, "*/*"), (ACCEPT_ENCODING, "identity")] {
        headers.entry(name).or_insert(HeaderValue::from_static(value));
    }
    Ok(())
}
