//! From a message to JSON that reads back as the same rules.

use std::{collections::BTreeMap, time::Duration};

use prost_reflect::{DynamicMessage, Kind, Value};
use serde_json::{Value as Json, json};

use super::{DURATION, INLINE, Schema, keyword};

pub fn to_json(message: &impl Schema) -> Json {
    object(&message.to_dynamic())
}

fn object(message: &DynamicMessage) -> Json {
    let mut keys = serde_json::Map::new();
    for (field, set) in message.fields() {
        match value(&field.kind(), set) {
            Json::Object(inner) if field.name() == INLINE => keys.extend(inner),
            shown => drop(keys.insert(field.name().into(), shown)),
        }
    }
    keys.into()
}

fn value(kind: &Kind, set: &Value) -> Json {
    match (kind, set) {
        (_, Value::List(items)) => items.iter().map(|item| value(kind, item)).collect(),
        (Kind::Message(pair), Value::Map(entries)) => {
            let kind = pair.map_entry_value_field().kind();
            let sorted: BTreeMap<_, _> = entries
                .iter()
                .map(|(key, item)| (key.as_str().unwrap_or_default(), value(&kind, item)))
                .collect();
            json!(sorted)
        }
        (Kind::Message(schema), Value::Message(message)) if schema.full_name() == DURATION => {
            let duration = message.transcode_to::<prost_types::Duration>().unwrap_or_default();
            match Duration::try_from(duration).unwrap_or_default() {
                Duration::ZERO => json!("off"),
                duration => json!(humantime::format_duration(duration).to_string()),
            }
        }
        (_, Value::Message(message)) => object(message),
        (Kind::Enum(schema), Value::EnumNumber(number)) => {
            json!(schema.get_value(*number).as_ref().map(keyword))
        }
        (_, Value::Bool(flag)) => json!(flag),
        (_, Value::U32(number)) => json!(number),
        (_, Value::F64(number)) => json!(number),
        (_, other) => json!(other.as_str()),
    }
}
