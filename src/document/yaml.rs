//! Writing YAML for people to read and keep.

use std::borrow::Cow;

use serde_json::{Value, json};

/// The one key of an object that stands for a scalar such as `0644` or `yes`, whose type depends on
/// who reads it. It is written back as it came.
const AS_WRITTEN: &str = "\0";

pub(super) fn unquoted(text: &str) -> Value {
    let is_word = |c: char| c.is_ascii_alphanumeric() || "+-._:".contains(c);
    let may_have_a_type = text.chars().all(is_word)
        && text.ends_with(|c: char| c.is_ascii_alphanumeric() || c == '.')
        && text != "...";
    if may_have_a_type && written(text) != text { json!({AS_WRITTEN: text}) } else { text.into() }
}

/// The text of a string, number or boolean, from JSON or from [`super::Node::to_value`].
pub fn scalar(value: &Value) -> Option<Cow<'_, str>> {
    match value {
        Value::Number(_) | Value::Bool(_) => Some(value.to_string().into()),
        _ => value.as_str().or(value[AS_WRITTEN].as_str()).map(Cow::from),
    }
}

/// The same, and empty for anything else.
pub fn text_of(value: &Value) -> String {
    scalar(value).unwrap_or_default().into()
}

/// `value` in block style. Text is quoted wherever any YAML reader could take it for something else.
pub fn to_yaml(value: &Value) -> String {
    lines(value).into_iter().map(|line| line + "\n").collect()
}

fn lines(value: &Value) -> Vec<String> {
    let mut all = Vec::new();
    match value {
        _ if let Some(text) = value[AS_WRITTEN].as_str() => all.push(text.into()),
        Value::String(text) if is_tidy_block(text) => {
            all.push(if text.ends_with('\n') { "|" } else { "|-" }.into());
            all.extend(text.lines().map(|line| format!("  {line}")));
        }
        Value::Object(entries) if !entries.is_empty() => {
            for (key, value) in entries {
                let (key, inner) = (written(key), lines(value));
                if is_block(value) {
                    all.push(format!("{key}:"));
                    all.extend(inner.iter().map(|line| format!("  {line}")));
                } else {
                    let mut inner = inner.into_iter();
                    all.push(format!("{key}: {}", inner.next().unwrap_or_default()));
                    all.extend(inner);
                }
            }
        }
        Value::Array(items) if !items.is_empty() => {
            for item in items {
                let marks = std::iter::once("- ").chain(std::iter::repeat("  "));
                all.extend(marks.zip(lines(item)).map(|(mark, line)| format!("{mark}{line}")));
            }
        }
        Value::String(text) => all.push(written(text)),
        other => all.push(other.to_string()),
    }
    all
}

/// Whether it has several lines, and nothing that a literal block would lose.
fn is_tidy_block(text: &str) -> bool {
    let body = text.strip_suffix('\n').unwrap_or(text);
    let is_safe = |c: char| c == '\n' || c == ' ' || c.is_ascii_graphic() || c.is_alphanumeric();
    body.contains('\n') && body.trim() == body && body.chars().all(is_safe)
}

fn is_block(value: &Value) -> bool {
    value
        .as_object()
        .is_some_and(|entries| !entries.is_empty() && !entries.contains_key(AS_WRITTEN))
        || value.as_array().is_some_and(|items| !items.is_empty())
}

fn written(text: &str) -> String {
    let is_word = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
        && super::parse_bool(text).is_err()
        && !["null", "y", "n"].iter().any(|word| text.eq_ignore_ascii_case(word));
    let is_duration = text.ends_with(['s', 'm', 'h']) && super::parse_duration(text).is_ok();
    let is_tame = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:*".contains(c));
    if (is_word || is_duration) && is_tame && !text.ends_with(':') {
        return text.into();
    }
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        '\u{2028}' | '\u{2029}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}' => {
            format!("\\u{:04X}", c as u32)
        }
        _ if c.is_control() => format!("\\u{:04X}", c as u32),
        _ => c.into(),
    });
    format!("\"{}\"", escaped.collect::<String>())
}
