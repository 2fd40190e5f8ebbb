//! Where the sidecar's certificate comes from.

use std::error::Error;

use super::{Settings, sources};
use crate::{
    control::client,
    model::{ServiceName, SpiffeId},
    task::spawn,
    tls::{Mesh, MeshFiles, Store},
};

pub struct Identity {
    pub mesh: Mesh,
    /// `None` where it is whichever service the control plane's token is for.
    given: Option<SpiffeId>,
}

impl Identity {
    /// What the sidecar of `service` shows its callers.
    pub fn of(&self, service: &ServiceName) -> Result<SpiffeId, String> {
        if let Some(given) = &self.given {
            return Ok(given.clone());
        }
        let id = SpiffeId::of_service(self.mesh.domain(), service.as_str())?;
        match self.mesh.now().filter(|own| own.leaf.id != id) {
            Some(own) => Err(format!(
                "the app is \"{service}\", and the control plane's token is for {}",
                own.leaf.id
            )),
            None => Ok(id),
        }
    }
}

/// The sidecar's credentials, kept current in the background.
pub async fn establish(settings: &Settings) -> Result<Option<Identity>, Box<dyn Error>> {
    let flags = &settings.identity;
    let mesh = Mesh::new(&flags.trust_domain);
    match ([&flags.tls_cert, &flags.tls_key, &flags.tls_ca], settings.service()) {
        ([Some(certificate), Some(key), Some(roots)], _) => {
            let [certificate, key, roots] =
                [certificate, key, roots].map(|path| Store::new(path, None));
            MeshFiles { certificate, key, roots }.follow(&mesh)?;
            Ok(mesh.now().map(|own| Identity { mesh, given: Some(own.leaf.id.clone()) }))
        }
        ([None, None, None], _) if !wants_certificate(settings).await? => Ok(None),
        ([None, None, None], name) if !settings.control.is_empty() && settings.has_app() => {
            let given = name.map(|name| SpiffeId::of_service(mesh.domain(), name.as_str()));
            let (given, (urls, token)) = (given.transpose()?, sources::control_access(settings)?);
            spawn(client::stay_certified(urls, token, name.cloned(), mesh.clone()));
            Ok(Some(Identity { mesh, given }))
        }
        _ => {
            let inbound = &settings.inbound;
            let may_mean_plain = inbound.inbound_listen.is_some() && !inbound.inbound_plain;
            let hint = if may_mean_plain {
                "; to take plain calls instead, add --inbound-plain"
            } else {
                ""
            };
            Err(format!("mutual TLS needs --tls-cert, --tls-key and --tls-ca, or else --name and --control{hint}").into())
        }
    }
}

/// An inbound port asks for one. One that takes plain calls does so only where the control plane
/// has one to give, so that `--inbound-plain` neither needs mutual TLS nor turns it off.
async fn wants_certificate(settings: &Settings) -> Result<bool, Box<dyn Error>> {
    let (given, inbound) = (settings.identity.mtls, &settings.inbound);
    if !inbound.takes_plain() {
        return Ok(given == Some(true) || inbound.address().is_some());
    } else if given.is_some() || inbound.inbound_listen.is_none() || settings.control.is_empty() {
        return Ok(given == Some(true));
    }
    Ok(match sources::control_access(settings)? {
        (urls, Some(token)) => !client::lacks_authority(&urls, &token, settings.service()).await,
        _ => false,
    })
}
