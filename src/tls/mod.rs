//! Certificates: those that are trusted, and those that are shown.

mod authority;
mod identity;
mod mesh;
mod store;
mod trust;
mod unverified;

use std::{path::Path, sync::Arc};

pub use authority::{Authority, KEY_FILE, ROOTS_FILE, request as signing_request};
use base64::{Engine, prelude::BASE64_STANDARD};
pub use identity::{Identity, server_config};
pub use mesh::{Credentials, Leaf, Mesh, MeshFiles, Peers, Refused, TCP_ALPN, TUNNEL_OPEN};
use rustls::crypto::CryptoProvider;
pub use store::Store;
pub use trust::Trust;

use crate::document::Problem;

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with only cc")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// Only the certificates in a file, which may also hold a key.
pub fn certificates_as_pem(path: &Path) -> Result<String, Problem> {
    Ok(as_pem(&Store::new(path, None).read()?.certificates()?))
}

fn as_pem(certificates: &[rustls::pki_types::CertificateDer<'_>]) -> String {
    let encoded = certificates.iter().map(|der| BASE64_STANDARD.encode(der));
    encoded
        .map(|text| format!("-----BEGIN CERTIFICATE-----\n{text}\n-----END CERTIFICATE-----\n"))
        .collect()
}
