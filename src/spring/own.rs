//! What stands in a flag for something that only a running sidecar knows.

pub const IP: &str = "{self.ip}";
pub const HOST_NAME: &str = "{self.hostname}";
pub const RANDOM: &str = "{self.random}";

/// For a URL that the sidecar itself calls.
pub fn on_this_host(url: &str) -> String {
    url.replace(IP, "localhost").replace(HOST_NAME, "localhost")
}
