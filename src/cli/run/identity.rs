//! Where the sidecar's certificate comes from.

use std::error::Error;

use super::{Settings, sources};
use crate::{
    control::client,
    model::SpiffeId,
    tls::{Mesh, MeshFiles, Store},
};

/// The sidecar's credentials, kept current in the background, and the identity that they are for.
pub async fn establish(settings: &Settings) -> Result<Option<(Mesh, SpiffeId)>, Box<dyn Error>> {
    let flags = &settings.identity;
    let mesh = Mesh::new(&flags.trust_domain);
    match ([&flags.tls_cert, &flags.tls_key, &flags.tls_ca], settings.service()) {
        ([Some(certificate), Some(key), Some(roots)], _) => {
            let [certificate, key, roots] =
                [certificate, key, roots].map(|path| Store::new(path, None));
            MeshFiles { certificate, key, roots }.follow(&mesh)?;
            Ok(mesh.now().map(|own| (mesh, own.leaf.id.clone())))
        }
        ([None, None, None], _) if !wants_certificate(settings).await? => Ok(None),
        ([None, None, None], Some(name)) if !settings.control.is_empty() => {
            let (id, (urls, token)) = (
                SpiffeId::of_service(mesh.domain(), name.as_str())?,
                sources::control_access(settings)?,
            );
            tokio::spawn(client::stay_certified(urls, token, name.clone(), mesh.clone()));
            Ok(Some((mesh, id)))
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
    Ok(match (sources::control_access(settings)?, settings.service()) {
        ((urls, Some(token)), Some(name)) => !client::lacks_authority(&urls, &token, name).await,
        _ => false,
    })
}
