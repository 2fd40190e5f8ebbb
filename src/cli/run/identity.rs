//! Where the sidecar's certificate comes from.

use std::error::Error;

use super::{Settings, sources};
use crate::{
    control::client,
    model::SpiffeId,
    tls::{Mesh, MeshFiles, Store},
};

/// The sidecar's credentials, kept current in the background, and the identity that they are for.
pub fn establish(settings: &Settings) -> Result<Option<(Mesh, SpiffeId)>, Box<dyn Error>> {
    let flags = &settings.identity;
    if flags.inbound_listen.is_some() && (settings.name.is_none() || settings.app_port.is_none()) {
        return Err("--inbound-listen needs --name and --app-port".into());
    } else if flags.inbound_listen.is_none()
        && (flags.inbound_strict || !flags.inbound_proxy_from.is_empty())
    {
        return Err("--inbound-strict and --inbound-proxy-from need --inbound-listen".into());
    }
    let mesh = Mesh::new(&flags.trust_domain);
    match ([&flags.tls_cert, &flags.tls_key, &flags.tls_ca], settings.service()) {
        ([Some(certificate), Some(key), Some(roots)], _) => {
            let [certificate, key, roots] =
                [certificate, key, roots].map(|path| Store::new(path, None));
            MeshFiles { certificate, key, roots }.follow(&mesh)?;
            Ok(mesh.now().map(|own| (mesh, own.leaf.id.clone())))
        }
        ([None, None, None], _) if !flags.mtls && flags.inbound_listen.is_none() => Ok(None),
        ([None, None, None], Some(name)) if !settings.control.is_empty() => {
            let (id, (urls, token)) = (
                SpiffeId::of_service(mesh.domain(), name.as_str())?,
                sources::control_access(settings)?,
            );
            tokio::spawn(client::stay_certified(urls, token, name.clone(), mesh.clone()));
            Ok(Some((mesh, id)))
        }
        _ => {
            Err("mutual TLS needs --tls-cert, --tls-key and --tls-ca, or else --name and --control"
                .into())
        }
    }
}
