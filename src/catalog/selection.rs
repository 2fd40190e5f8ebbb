//! Which of a service's instances a call may go to.

use std::fmt;

use crate::model::{Address, Instance, Lane, Metadata, is_secret};

/// The default is the instances that are in no lane.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct Selection<'a> {
    pub lane: Option<&'a Lane>,
    pub metadata: Vec<(&'a str, &'a str)>,
    pub pinned: Option<&'a Address>,
}

enum Objection<'a> {
    NotPinned,
    NoWeight,
    Lacks(&'a str, &'a str),
    OtherLane,
}

/// A selection that outlives its call.
#[derive(Default)]
pub struct KeptSelection {
    lane: Option<Lane>,
    metadata: Metadata,
    pinned: Option<Address>,
}

impl KeptSelection {
    pub fn borrow(&self) -> Selection<'_> {
        Selection {
            lane: self.lane.as_ref(),
            metadata: self.metadata.iter().collect(),
            pinned: self.pinned.as_ref(),
        }
    }

    pub fn is_subset(&self) -> bool {
        self.pinned.is_some() || self.metadata.iter().next().is_some()
    }

    /// Why it leaves the instance out, if it does.
    pub fn objection(&self, instance: &Instance) -> Option<String> {
        let selection = self.borrow();
        Some(match (selection.objection(instance)?, instance.lane(), &self.lane) {
            (Objection::NotPinned, ..) => "the call is pinned to another".into(),
            (Objection::NoWeight, ..) => "its weight is 0".into(),
            (Objection::Lacks(key, value), ..) => {
                format!("it lacks {key}={}", if is_secret(key) { "***" } else { value })
            }
            (Objection::OtherLane, _, Some(lane)) => format!("it is not in lane {lane}"),
            (Objection::OtherLane, own, None) => {
                format!("it is in lane {}", own.as_ref().map_or("", Lane::as_str))
            }
        })
    }
}

impl Selection<'_> {
    pub fn admits(&self, instance: &Instance) -> bool {
        self.objection(instance).is_none()
    }

    fn objection(&self, instance: &Instance) -> Option<Objection<'_>> {
        let lacks = |(key, value): &&(&str, &str)| instance.metadata.get(key) != Some(value);
        match self.pinned {
            Some(address) if *address != instance.address => Some(Objection::NotPinned),
            // A weight of 0 keeps a developer's machine out of everything but calls pinned to it.
            None if instance.weight <= 0.0 => Some(Objection::NoWeight),
            _ if let Some((key, value)) = self.metadata.iter().find(lacks) => {
                Some(Objection::Lacks(key, value))
            }
            _ => (instance.lane().as_ref() != self.lane).then_some(Objection::OtherLane),
        }
    }

    pub fn keep(&self) -> KeptSelection {
        KeptSelection {
            lane: self.lane.cloned(),
            metadata: self.metadata.iter().copied().collect(),
            pinned: self.pinned.cloned(),
        }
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
            write!(f, ", with {key}={:.100}", if is_secret(key) { "***" } else { value })?;
        }
        match self.lane {
            Some(lane) => write!(f, ", in lane {lane:.100}"),
            None => write!(f, ", outside the lanes"),
        }
    }
}
