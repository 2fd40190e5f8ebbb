//! The roots that a registry is trusted by.

use std::error::Error;

use crate::tls::{Identity, Store, Trust};

/// From the flags `--PREFIX-ca`, `--PREFIX-cert` and `--PREFIX-key`.
pub(super) fn trust(
    prefix: &str,
    ca: Option<Store>,
    certificate: Option<Store>,
    key: Option<Store>,
) -> Result<Trust, Box<dyn Error>> {
    if certificate.is_none() && key.is_some() {
        return Err(format!("--{prefix}-key needs --{prefix}-cert").into());
    }
    let own = certificate.map(|certificate| Identity::load(certificate, key)).transpose()?;
    Ok(Trust::new(ca.as_ref(), own)?)
}
