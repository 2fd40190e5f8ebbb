//! Laying one message over another.

use prost_reflect::{DynamicMessage, ReflectMessage, Value};

use super::{EMPTIED, Schema, emptied, note_emptied};
use crate::proto;

/// Messages whose fields only make sense together.
const INHERITED_WHOLE: [&str; 8] =
    ["Duration", "Hash", "RateLimit", "Fallback", "Rewrite", "Cors", "Mirror", "Fault"];

/// `base`, with every key that `top` sets. A list replaces a list.
pub fn overlay<M: Schema>(base: &M, top: &M) -> M {
    let mut message = base.to_dynamic();
    lay_message(&mut message, &top.to_dynamic());
    M::from_dynamic(&message)
}

/// The same, one service at a time: a dynamic message takes many times the memory of its rules.
pub fn overlay_rules(mut base: proto::Rules, mut top: proto::Rules) -> proto::Rules {
    let mut services = std::mem::take(&mut base.services);
    for (name, keys) in std::mem::take(&mut top.services) {
        let keys = services.get(&name).map(|old| overlay(old, &keys)).unwrap_or(keys);
        services.insert(name, keys);
    }
    proto::Rules { services, ..overlay(&base, &top) }
}

fn lay_message(base: &mut DynamicMessage, top: &DynamicMessage) {
    for name in emptied(top) {
        base.clear_field_by_name(&name);
        note_emptied(base, &name);
    }
    for (field, value) in top.fields().filter(|(field, _)| field.name() != EMPTIED) {
        lay(base.get_field_mut(&field), value);
    }
}

fn lay(base: &mut Value, top: &Value) {
    match (base, top) {
        (Value::Message(base), Value::Message(top))
            if !INHERITED_WHOLE.contains(&top.descriptor().name()) =>
        {
            lay_message(base, top);
        }
        (Value::Map(base), Value::Map(top)) => {
            for (key, value) in top {
                base.entry(key.clone()).and_modify(|old| lay(old, value)).or_insert(value.clone());
            }
        }
        (base, top) => *base = top.clone(),
    }
}
