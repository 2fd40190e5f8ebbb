//! The XML form of an instance.

use std::fmt::Write;

use quick_xml::{
    Reader, XmlVersion,
    escape::{escape, resolve_predefined_entity},
    events::{BytesStart, Event},
};
use serde_json::{Map, Value};

const MAX_DEPTH: usize = 16;

/// `{"root": …}`. No entity is expanded but XML's own five.
pub fn read(body: &[u8]) -> Result<Value, String> {
    let text = std::str::from_utf8(body).map_err(|_| "it is not UTF-8")?;
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    content(&mut reader, Map::new(), 0).map_err(|error| error.to_string())
}

type Failure = Box<dyn std::error::Error>;

fn content(
    reader: &mut Reader<&[u8]>,
    mut fields: Map<String, Value>,
    depth: usize,
) -> Result<Value, Failure> {
    let mut text = String::new();
    loop {
        match reader.read_event()? {
            Event::Start(_) if depth == MAX_DEPTH => return Err("it is nested too deeply".into()),
            Event::Start(tag) => {
                let value = content(reader, attributes(&tag)?, depth + 1)?;
                fields.insert(decode_name(tag.name().into_inner()), value);
            }
            Event::Text(part) => text += &part.xml10_content(),
            Event::CData(part) => text += &part.xml10_content(),
            Event::GeneralRef(entity) => match entity.resolve_char_ref()? {
                Some(character) => text.push(character),
                None => text += resolve_predefined_entity(&entity).ok_or("it uses an entity")?,
            },
            Event::Eof if depth > 0 => return Err("it ends too early".into()),
            Event::End(_) | Event::Eof => break,
            _ => {}
        }
    }
    if fields.is_empty() {
        return Ok(text.into());
    }
    if !text.trim().is_empty() {
        fields.insert("$".into(), text.into());
    }
    Ok(fields.into())
}

fn attributes(tag: &BytesStart<'_>) -> Result<Map<String, Value>, Failure> {
    let pairs = tag.attributes().map(|attribute| {
        let attribute = attribute?;
        let value = attribute.normalized_value(XmlVersion::Implicit1_0)?;
        Ok((format!("@{}", attribute.key.into_inner()), value.into()))
    });
    pairs.collect()
}

pub fn element(name: &str, value: &Value) -> String {
    let mut out = String::new();
    write(&mut out, name, value, false);
    out
}

/// `users_key` says that `name` is a metadata key, which means nothing whatever it looks like.
fn write(out: &mut String, name: &str, value: &Value, users_key: bool) {
    let tag = match name {
        "overriddenStatus" if !users_key => "overriddenstatus".into(),
        _ => encode_name(name),
    };
    let holds_users_keys = name == "metadata";
    let is_attribute = |key: &str| key == "@class" || (key == "@enabled" && !holds_users_keys);
    let fields = || value.as_object().into_iter().flatten();

    let _ = write!(out, "<{tag}");
    for (key, value) in fields().filter(|(key, _)| is_attribute(key)) {
        let _ = write!(out, " {}=\"{}\"", &key[1..], text(value));
    }
    out.push('>');
    for (key, value) in fields().filter(|(key, _)| !is_attribute(key)) {
        match key.as_str() {
            "$" if !holds_users_keys => *out += &text(value),
            _ => write(out, key, value, holds_users_keys),
        }
    }
    let _ = write!(out, "{}</{tag}>", text(value));
}

fn text(value: &Value) -> String {
    // XML has no way to write these, and one would make the whole listing unreadable.
    let barred = |c| (c < ' ' && !"\t\n\r".contains(c)) || matches!(c, '\u{FFFE}' | '\u{FFFF}');
    match value {
        Value::String(text) => escape(text).replace(barred, "\u{FFFD}"),
        Value::Object(_) => String::new(),
        other => other.to_string(),
    }
}

/// Any text as an element's name, in the code that the real server uses.
fn encode_name(name: &str) -> String {
    let mut encoded = String::new();
    for (position, unit) in name.encode_utf16().enumerate() {
        match u8::try_from(unit).map(char::from) {
            Ok('_') => encoded += "__",
            Ok('$') => encoded += "_-",
            Ok(c @ ('a'..='z' | 'A'..='Z')) => encoded.push(c),
            Ok(c @ ('0'..='9' | '-' | '.')) if position > 0 => encoded.push(c),
            _ => encoded += &format!("_.{unit:04x}"),
        }
    }
    if encoded.is_empty() { "_".into() } else { encoded }
}

fn decode_name(mut name: &str) -> String {
    let mut units = Vec::new();
    while let Some(first) = name.chars().next() {
        let code = name.strip_prefix("_.").and_then(|rest| rest.get(..4));
        let length = match (name.get(..2), code.and_then(|hex| u16::from_str_radix(hex, 16).ok())) {
            (_, Some(unit)) => {
                units.push(unit);
                6
            }
            (Some(pair @ ("__" | "_-")), _) => {
                units.push(if pair == "__" { b'_' } else { b'$' }.into());
                2
            }
            _ => {
                units.extend_from_slice(first.encode_utf16(&mut [0; 2]));
                first.len_utf8()
            }
        };
        name = &name[length..];
    }
    String::from_utf16_lossy(&units)
}
