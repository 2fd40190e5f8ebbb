//! Which of a service's instances a call may go to.

use crate::{
    model::{Address, Instance, Lane, Metadata, is_secret},
    observe::masked_header,
    rules::Policy,
};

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
    pub fn objection(&self, instance: &Instance, policy: &Policy) -> Option<String> {
        let selection = self.borrow();
        Some(match (selection.objection(instance)?, instance.lane(), &self.lane) {
            (Objection::NotPinned, ..) => "the call is pinned to another".into(),
            (Objection::NoWeight, ..) => "its weight is 0".into(),
            (Objection::Lacks(key, value), ..) => {
                format!("it lacks {key}={}", shown(key, value, policy))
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

    /// Reads on from "none of its instances is UP".
    pub fn describe(&self, policy: &Policy) -> String {
        let mut text =
            self.pinned.map_or("with a weight above 0".into(), |address| format!("at {address}"));
        for (key, value) in &self.metadata {
            text += &format!(", with {key}={:.100}", shown(key, value, policy));
        }
        text + &self
            .lane
            .map_or(", outside the lanes".into(), |lane| format!(", in lane {lane:.100}"))
    }
}

/// A value that `select_by` may have taken from a caller is shown as that header is.
fn shown(key: &str, value: &str, policy: &Policy) -> String {
    let selectors = policy.select_by.iter().filter(|selector| selector.metadata == key);
    let value = if is_secret(key) { "***" } else { value };
    selectors.fold(value.into(), |value, selector| masked_header(selector.header.as_str(), &value))
}
