//! What stands in a flag for something that only a running sidecar knows.

pub const IP: &str = "{self.ip}";
pub const HOST_NAME: &str = "{self.hostname}";
pub const RANDOM: &str = "{self.random}";
