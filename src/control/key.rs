//! Who may speak for an instance.

use crate::{model::Instance, secrets};

/// A secret that a sidecar makes when it starts. Its digest goes into the instance's registration,
/// so only whoever wrote that record can report on it, whatever token the fleet shares.
pub struct InstanceKey(pub Vec<u8>);

impl InstanceKey {
    pub const METADATA: &str = "outrigger.key";

    pub fn generate() -> Result<Self, &'static str> {
        Ok(Self(secrets::generate::<32>()?.into()))
    }

    pub fn digest(&self) -> String {
        secrets::sha256_hex(&self.0)
    }

    pub fn opens(&self, instance: &Instance) -> bool {
        instance.metadata.get(Self::METADATA) == Some(&self.digest())
    }
}
