//! What every pod gets, unless it asks otherwise.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Style {
    /// An init container that keeps running
    Native,
    /// An ordinary container
    Classic,
}

pub struct Injector {
    pub image: String,
    pub capture_image: String,
    pub style: Style,
    pub capture: bool,
    pub drain: Option<Duration>,
    /// An optional Secret in the pod's namespace, with more of the sidecar's environment.
    pub secret: String,
    /// The control plane's roots, in PEM. With them, sidecars show it their service account's token.
    pub control_ca: Option<String>,
    /// What holds for a pod without that annotation, by the name after the prefix.
    pub defaults: Vec<(String, String)>,
    pub run_flags: Vec<String>,
    /// Whether a command takes this value for a flag.
    pub check: fn(&str, &str, &str) -> Result<(), String>,
}
