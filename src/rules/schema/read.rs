//! From a document's tree to a message.

use std::collections::{HashMap, HashSet};

use prost::Message;
use prost_reflect::{DynamicMessage, FieldDescriptor, Kind, MapKey, MessageDescriptor, Value};

use super::{DURATION, INLINE, Schema, keys, keyword, note_emptied, shorthand};
use crate::document::{self, Content, Entry, Node, Problem, join_keys};

/// The line of each key that was read, so that later checks can point into the file.
#[derive(Default)]
pub struct Lines(HashMap<String, usize>);

impl Lines {
    /// Adds the line of the problem's key, or of the nearest key around it that the file has.
    pub fn locate(&self, problem: Problem) -> Problem {
        match self.nearest(&problem.key) {
            Some((_, line)) => problem.on_line(line),
            None => problem,
        }
    }

    /// How much of `key` the file has, and on which line.
    pub fn nearest(&self, key: &str) -> Option<(usize, usize)> {
        let mut keys =
            std::iter::successors(Some(key), |key| key.rfind(['.', '[']).map(|end| &key[..end]));
        keys.find_map(|key| Some((key.len(), *self.0.get(key)?)))
    }
}

pub fn read<M: Schema>(root: &Node) -> Result<(M, Lines), Problem> {
    let mut reader = Reader::default();
    let message = reader.message(&M::descriptor(), root, "")?;
    reader.encoded.extend(message.encode_to_vec());
    Ok((M::decode(&*reader.encoded).expect("both forms come from one schema"), reader.lines))
}

#[derive(Default)]
struct Reader {
    lines: Lines,
    /// The parts of the outermost message that have been read. Joined, they decode as one.
    encoded: Vec<u8>,
}

impl Reader {
    fn message(
        &mut self,
        schema: &MessageDescriptor,
        node: &Node,
        key: &str,
    ) -> Result<DynamicMessage, Problem> {
        let mut message = DynamicMessage::new(schema.clone());
        let inline = schema.get_field_by_name(INLINE);
        let fields = keys(schema);
        if let Content::Text(_) = node.content
            && let Some(first) = shorthand(schema)
        {
            message.set_field(&first, self.value(&first.kind(), node, key)?);
            return Ok(message);
        }

        let names: Vec<_> = fields.iter().map(FieldDescriptor::name).collect();
        let mut seen = HashSet::new();
        for entry in node.entries().map_err(|problem| problem.under(key))? {
            let problem =
                |cause| Problem::at(&join_keys(key, &entry.key), cause).on_line(entry.line);
            let position = document::look_up_key(&entry.key, &names).map_err(problem)?;
            let field = &fields[position];
            if !seen.insert(position) {
                return Err(problem("this key is given twice".into()));
            }
            if let Some(choice) = field.containing_oneof()
                && let Some(rival) = choice.fields().find(|other| message.has_field(other))
            {
                return Err(problem(format!("give either this or {}, not both", rival.name())));
            }
            let (is_outermost, key) = (key.is_empty(), join_keys(key, field.name()));
            self.lines.0.insert(key.clone(), entry.line);
            let is_null = entry.value.content == Content::Null;
            // Taking the last item out of a list of who may call must not let everyone in.
            let guards = field.is_list() && (field.name() == "allow" || schema.name() == "Allow");
            if is_outermost && field.is_map() {
                self.spill(field, &entry.value, &key)?;
            } else if !is_null || guards {
                let value = if is_null {
                    Value::List(Vec::new())
                } else {
                    self.field(field, &entry.value, &key)?
                };
                let inline = inline.as_ref().filter(|_| field.parent_message() != schema);
                let set = |holder: &mut DynamicMessage| {
                    if value.as_list().is_some_and(<[_]>::is_empty) {
                        note_emptied(holder, field.name());
                    }
                    holder.set_field(field, value);
                };
                match inline.and_then(|inline| message.get_field_mut(inline).as_message_mut()) {
                    Some(inner) => set(inner),
                    None => set(&mut message),
                }
            }
        }
        Ok(message)
    }

    /// Encodes a map entry by entry. As one dynamic message, it would take many times the memory.
    fn spill(&mut self, field: &FieldDescriptor, node: &Node, key: &str) -> Result<(), Problem> {
        for entry in node.entries().map_err(|problem| problem.under(key))? {
            let mut part = DynamicMessage::new(field.parent_message().clone());
            part.set_field(field, self.map(field, std::slice::from_ref(entry), key)?);
            self.encoded.extend(part.encode_to_vec());
        }
        Ok(())
    }

    fn field(&mut self, field: &FieldDescriptor, node: &Node, key: &str) -> Result<Value, Problem> {
        match field.kind() {
            _ if field.is_map() => {
                self.map(field, node.entries().map_err(|problem| problem.under(key))?, key)
            }
            kind if field.is_list() => {
                let items = node.items().iter().enumerate();
                let values = items
                    .map(|(i, item)| self.child(&kind, item, (key, &format!("[{i}]")), item.line));
                values.collect::<Result<_, _>>().map(Value::List)
            }
            kind => self.value(&kind, node, key),
        }
    }

    fn map(
        &mut self,
        field: &FieldDescriptor,
        entries: &[Entry],
        key: &str,
    ) -> Result<Value, Problem> {
        let pair = field.kind();
        let kind =
            pair.as_message().expect("a map is a list of pairs").map_entry_value_field().kind();
        let pairs = entries.iter().map(|entry| {
            let value = self.child(&kind, &entry.value, (key, &entry.key), entry.line)?;
            Ok((MapKey::String(entry.key.clone()), value))
        });
        pairs.collect::<Result<_, _>>().map(Value::Map)
    }

    fn child(
        &mut self,
        kind: &Kind,
        node: &Node,
        (parent, name): (&str, &str),
        line: usize,
    ) -> Result<Value, Problem> {
        let key = join_keys(parent, name);
        self.lines.0.insert(key.clone(), line);
        self.value(kind, node, &key)
    }

    fn value(&mut self, kind: &Kind, node: &Node, key: &str) -> Result<Value, Problem> {
        match kind {
            Kind::Message(schema) if schema.full_name() != DURATION => {
                self.message(schema, node, key).map(Value::Message)
            }
            _ => {
                let text = node.text().map_err(|problem| problem.under(key))?;
                scalar(kind, text).map_err(|cause| Problem::at(key, cause).on_line(node.line))
            }
        }
    }
}

fn scalar(kind: &Kind, text: &str) -> Result<Value, String> {
    let word = text.trim();
    match kind {
        Kind::Bool => document::parse_bool(word).map(Value::Bool),
        Kind::Uint32 => word
            .parse()
            .map(Value::U32)
            .map_err(|_| format!("expected a whole number from 0 to {}, not {word:?}", u32::MAX)),
        Kind::Double => {
            word.parse().map(Value::F64).map_err(|_| format!("expected a number, not {word:?}"))
        }
        Kind::Enum(schema) => {
            let values: Vec<_> = schema.values().filter(|value| value.number() != 0).collect();
            let keywords: Vec<_> = values.iter().map(keyword).collect();
            Ok(Value::EnumNumber(values[document::look_up(word, &keywords)?].number()))
        }
        Kind::Message(schema) => {
            let duration = document::parse_duration(word)?;
            let mut message = DynamicMessage::new(schema.clone());
            message.set_field_by_name("seconds", Value::I64(duration.as_secs() as i64));
            message.set_field_by_name("nanos", Value::I32(duration.subsec_nanos() as i32));
            Ok(Value::Message(message))
        }
        // The schema has no other kind of field than these and strings.
        _ => Ok(Value::String(text.into())),
    }
}
