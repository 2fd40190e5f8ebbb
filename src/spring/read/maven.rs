//! Maven's `@project.version@`, in a file that has not been through its build.

use std::sync::LazyLock;

use regex::Regex;

pub const ADVICE: &str = "Maven fills in @…@ when it builds; use the file in target/classes";

/// Stands for an `@`, with which no YAML scalar may start. It is a character for private use.
const MASK: char = '\u{F8FF}';

static TOKEN: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r"@([\w.-]+)@").ok());

/// `text` as valid YAML, if tokens are what is wrong with it.
pub fn mask(text: &str) -> Option<String> {
    let token = TOKEN.as_ref().filter(|token| token.is_match(text) && !text.contains(MASK))?;
    Some(token.replace_all(text, format!("{MASK}${{1}}@")).into())
}

pub fn unmask(text: &str) -> String {
    text.replace(MASK, "@")
}

/// Whether a value is a token, or starts with one that no password would be taken for.
pub fn is_unfilled(value: &str) -> bool {
    let Some((name, rest)) = value.strip_prefix('@').and_then(|rest| rest.split_once('@')) else {
        return false;
    };
    !name.is_empty() && (rest.is_empty() || rest.ends_with('@') || name.contains('.'))
}
