//! From a message to JSON that reads back as the same rules.

use std::{collections::BTreeMap, time::Duration};

use prost_reflect::{DynamicMessage, Kind, Value};
use serde_json::{Value as Json, json};

use super::{DURATION, EMPTIED, INLINE, Schema, emptied, keyword};
use crate::model::is_secret;

const EDITS: [&str; 3] = ["set", "add", "set_if_absent"];

pub fn to_json(message: &impl Schema) -> Json {
    object(&message.to_dynamic())
}

/// For showing: without the values that filters add to a request, nor any under a telling name.
pub fn to_masked_json(message: &impl Schema) -> Json {
    fn mask(key: &str, value: &mut Json) {
        let is_sent = key == "request_headers" || key == "query";
        for edit in EDITS.into_iter().filter(|_| is_sent) {
            let pairs = value.get_mut(edit).and_then(Json::as_object_mut);
            pairs
                .into_iter()
                .flat_map(|all| all.values_mut())
                .for_each(|value| *value = json!("***"));
        }
        if EDITS.contains(&key)
            || ["headers", "query", "cookies", "metadata", "subset"].contains(&key)
        {
            let named = value.as_object_mut().into_iter().flatten();
            named.filter(|(name, _)| is_secret(name)).for_each(|(_, value)| *value = json!("***"));
        }
        match value {
            Json::Object(keys) => keys.iter_mut().for_each(|(key, value)| mask(key, value)),
            Json::Array(items) => items.iter_mut().for_each(|item| mask("", item)),
            _ => {}
        }
    }
    let mut shown = to_json(message);
    mask("", &mut shown);
    shown
}

fn object(message: &DynamicMessage) -> Json {
    let mut keys: serde_json::Map<_, _> =
        emptied(message).into_iter().map(|name| (name, json!([]))).collect();
    for (field, set) in message.fields().filter(|(field, _)| field.name() != EMPTIED) {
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
