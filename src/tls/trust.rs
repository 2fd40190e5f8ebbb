//! Which certificates are trusted on outgoing connections.

use std::{
    fmt,
    hash::{Hash, Hasher},
    path::Path,
    sync::{Arc, LazyLock},
};

use rustls::{ClientConfig, RootCertStore};

use super::{provider, read_certificates};
use crate::document::Problem;

/// Read on first use, so that a sidecar without TLS never pays for them.
static SYSTEM: LazyLock<Result<Configs, String>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        return Err("this system has no trusted certificates; name a CA file".into());
    }
    Configs::new(roots)
});

/// The roots that a server's certificate must lead to: the system's, unless read from a file.
#[derive(Clone, Default)]
pub struct Trust(Option<Arc<Custom>>);

struct Custom {
    digest: u128,
    configs: Configs,
}

struct Configs {
    http1: Arc<ClientConfig>,
    http2: Arc<ClientConfig>,
}

impl Configs {
    fn new(roots: RootCertStore) -> Result<Self, String> {
        let base = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let offering = |protocol: &[u8]| {
            let mut config = base.clone();
            config.alpn_protocols = vec![protocol.to_vec()];
            Arc::new(config)
        };
        Ok(Self { http1: offering(b"http/1.1"), http2: offering(b"h2") })
    }
}

impl Trust {
    /// Trusts the certificates in a PEM file, and no others.
    pub fn from_file(path: &Path) -> Result<Self, Problem> {
        let problem = |cause: &dyn fmt::Display| Problem::new(cause).in_file(path);
        let (mut roots, mut digest) =
            (RootCertStore::empty(), xxhash_rust::xxh3::Xxh3Default::new());
        for certificate in read_certificates(path)? {
            digest.update(&certificate);
            roots.add(certificate).map_err(|e| problem(&e))?;
        }
        Ok(Self(Some(Arc::new(Custom {
            digest: digest.digest128(),
            configs: Configs::new(roots).map_err(|e| problem(&e))?,
        }))))
    }

    pub fn client_config(&self, http2: bool) -> Result<Arc<ClientConfig>, String> {
        let configs = match &self.0 {
            Some(custom) => &custom.configs,
            None => SYSTEM.as_ref()?,
        };
        Ok(Arc::clone(if http2 { &configs.http2 } else { &configs.http1 }))
    }

    fn digest(&self) -> Option<u128> {
        self.0.as_ref().map(|custom| custom.digest)
    }
}

impl PartialEq for Trust {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

impl Hash for Trust {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.digest().hash(state);
    }
}

impl fmt::Debug for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Trust").field(&self.digest()).finish()
    }
}
