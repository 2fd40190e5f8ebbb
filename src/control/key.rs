//! Who may speak for an instance.

use ring::digest::{SHA256, digest};

use crate::model::{Instance, hex};

/// A secret that a sidecar makes when it starts. Its digest goes into the instance's registration,
/// so only whoever wrote that record can report on it, whatever token the fleet shares.
pub struct InstanceKey(pub Vec<u8>);

impl InstanceKey {
    pub const METADATA: &str = "outrigger.key";

    pub fn generate() -> Result<Self, &'static str> {
        Ok(Self(crate::tls::random::<32>()?.into()))
    }

    pub fn digest(&self) -> String {
        hex(digest(&SHA256, &self.0).as_ref())
    }

    pub fn opens(&self, instance: &Instance) -> bool {
        instance.metadata.get(Self::METADATA) == Some(&self.digest())
    }
}
