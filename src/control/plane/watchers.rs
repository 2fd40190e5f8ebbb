//! Those who look at the fleet's calls through this control plane: taps, and open dashboards.

use std::{collections::HashMap, time::Instant};

use serde_json::Value;
use tokio::sync::mpsc;

use crate::proto;

#[derive(Default)]
pub struct Watchers {
    /// What sidecars are to be told.
    pub watch: proto::Watch,
    /// Each with how many calls it has missed since its last.
    pub taps: HashMap<u64, (mpsc::Sender<Value>, u64)>,
    pub next_tap: u64,
    pub last_look: Option<Instant>,
}
