//! Certificates: those that are trusted, and those that are shown.

mod serving;
mod trust;

use std::{path::Path, sync::Arc};

use rustls::{
    crypto::CryptoProvider,
    pki_types::{CertificateDer, pem::PemObject},
};
pub use serving::server_config;
pub use trust::Trust;

use crate::document::{self, Problem};

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with only cc")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// The certificates in a PEM file; at least one.
fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let pem = document::read_text(path)?;
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err(Problem::new("it holds no PEM certificate").in_file(path)),
        read => read.map_err(|error| Problem::new(error).in_file(path)),
    }
}
