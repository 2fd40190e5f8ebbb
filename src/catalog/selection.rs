//! Which of a service's instances a call may go to.

use std::fmt;

use crate::model::{Address, Instance, Lane};

/// The default is the instances that are in no lane.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct Selection<'a> {
    pub lane: Option<&'a Lane>,
    pub metadata: Vec<(&'a str, &'a str)>,
    pub pinned: Option<&'a Address>,
}

impl Selection<'_> {
    pub fn admits(&self, instance: &Instance) -> bool {
        // A weight of 0 keeps a developer's machine out of everything but calls pinned to it.
        self.pinned.map_or(instance.weight > 0.0, |address| *address == instance.address)
            && self.metadata.iter().all(|(key, value)| instance.metadata.get(key) == Some(value))
            && instance.lane().as_ref() == self.lane
    }

    /// 0 for the default.
    pub fn digest(&self) -> u64 {
        if *self == Self::default() { 0 } else { super::digest(self) }
    }
}

/// Reads on from "none of its instances is UP".
impl fmt::Display for Selection<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.pinned {
            Some(address) => write!(f, "at {address}")?,
            None => write!(f, "with a weight above 0")?,
        }
        for (key, value) in &self.metadata {
            write!(f, ", with {key}={value:.100}")?;
        }
        match self.lane {
            Some(lane) => write!(f, ", in lane {lane:.100}"),
            None => write!(f, ", outside the lanes"),
        }
    }
}
