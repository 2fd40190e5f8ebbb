//! What is done to rules by walking their protobuf schema, so that a new key needs no code here.

mod editors;
mod json;
mod layer;
mod read;

use std::sync::LazyLock;

pub use editors::json_schema;
pub use json::{to_json, to_masked_json};
pub use layer::{overlay, overlay_rules};
use prost::encoding::{DecodeContext, decode_key, skip_field};
use prost_reflect::{
    DescriptorPool, DynamicMessage, EnumValueDescriptor, FieldDescriptor, MessageDescriptor, Value,
};
pub use read::read;

use crate::proto;

const DURATION: &str = "google.protobuf.Duration";

/// The field whose keys a file writes among those of the message that has it.
const INLINE: &str = "policy";

/// The field that names the lists which were given as `[]`, since protobuf cannot say so itself.
const EMPTIED: &str = "emptied_lists";

static POOL: LazyLock<DescriptorPool> = LazyLock::new(|| {
    DescriptorPool::decode(proto::DESCRIPTORS).expect("the build wrote valid descriptors")
});

/// A generated message that can be walked.
pub trait Schema: prost::Message + Default {
    const NAME: &str;

    fn descriptor() -> MessageDescriptor {
        POOL.get_message_by_name(Self::NAME).expect("the message is in proto/")
    }

    fn to_dynamic(&self) -> DynamicMessage {
        let mut message = DynamicMessage::new(Self::descriptor());
        message.transcode_from(self).expect("both forms come from one schema");
        message
    }

    fn from_dynamic(message: &DynamicMessage) -> Self {
        message.transcode_to().expect("both forms come from one schema")
    }
}

impl Schema for proto::Rules {
    const NAME: &str = "outrigger.v1.Rules";
}

impl Schema for proto::Service {
    const NAME: &str = "outrigger.v1.Service";
}

/// The fields that a file may set in a message.
fn keys(schema: &MessageDescriptor) -> Vec<FieldDescriptor> {
    let expanded = schema.fields().flat_map(|field| match field.kind().as_message() {
        Some(inner) if field.name() == INLINE => inner.fields().collect(),
        _ => vec![field],
    });
    expanded.filter(|field| field.name() != EMPTIED).collect()
}

/// The field that a message written as one word sets, as in `- 10.0.0.1:80` and `outlier: off`.
fn shorthand(schema: &MessageDescriptor) -> Option<FieldDescriptor> {
    let is_short = |first: &FieldDescriptor| {
        matches!(first.name(), "address" | "enabled" | "exact" | "header" | "identity")
    };
    schema.fields().next().filter(|first| is_short(first) && schema.name() != "Hash")
}

/// `BALANCER_ROUND_ROBIN` is written `round_robin`. Every enum's name is one word.
fn keyword(value: &EnumValueDescriptor) -> String {
    let name = value.name();
    name.split_once('_').map_or(name, |(_, word)| word).to_ascii_lowercase()
}

/// `encoded` must be a message that decodes, which bounds how deep this goes.
pub fn has_unknown_fields(schema: &MessageDescriptor, mut encoded: &[u8]) -> bool {
    while let Ok((number, wire_type)) = decode_key(&mut encoded) {
        let (Some(field), mut value) = (schema.get_field(number), encoded) else { return true };
        if skip_field(wire_type, number, &mut encoded, DecodeContext::default()).is_err() {
            return true;
        }
        if let Some(inner) = field.kind().as_message()
            && let Ok(length) = prost::decode_length_delimiter(&mut value)
            && value.get(..length).is_none_or(|own| has_unknown_fields(inner, own))
        {
            return true;
        }
    }
    false
}

/// The lists that a message gives as `[]`.
fn emptied(message: &DynamicMessage) -> Vec<String> {
    let names = message.get_field_by_name(EMPTIED);
    let names = names.iter().filter_map(|names| names.as_list()).flatten();
    names.filter_map(|name| Some(name.as_str()?.to_owned())).collect()
}

/// Notes that the list `name` is given as `[]`, if the message has a place to say so.
fn note_emptied(message: &mut DynamicMessage, name: &str) {
    if let Some(names) = message.get_field_by_name_mut(EMPTIED).and_then(Value::as_list_mut)
        && !names.iter().any(|noted| noted.as_str() == Some(name))
    {
        names.push(Value::String(name.into()));
    }
}
