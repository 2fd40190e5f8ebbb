//! Spring's path and host patterns, and Java's replacements, as regexes.

use crate::rules::before_wildcards;

/// The port does not count here.
pub fn host_regex(pattern: &str) -> String {
    let host = pattern
        .rsplit_once(':')
        .filter(|(_, port)| !port.contains('}'))
        .map_or(pattern, |(host, _)| host);
    let labels = host.split('.').map(|label| match label {
        "**" => "**".into(),
        _ => format!("(?i:{})", part_regex(label, "[^.]", false)),
    });
    labels
        .collect::<Vec<_>>()
        .join(r"\.")
        .replace(r"**\.", r"(?:.+\.)?")
        .replace(r"\.**", r"(?:\..+)?")
        .replace("**", ".*")
}

/// Spring's `PathPattern`, for a decoded path.
pub fn path_regex(pattern: &str, is_slash_strict: bool) -> String {
    let segments = pattern.split('/').skip(1).map(|segment| match segment {
        _ if is_rest(segment) => "(?s:/.*)?".into(),
        _ => format!("/{}", part_regex(segment, "[^/]", false)),
    });
    let last = pattern.rsplit('/').next().unwrap_or_default();
    let slash = if is_slash_strict || last.is_empty() || is_rest(last) { "" } else { "/?" };
    segments.chain([slash.into()]).collect()
}

/// For a path that is known to match, however it is encoded: a named group for each `{variable}`.
pub fn variables_regex(pattern: &str) -> String {
    let segments = pattern.split('/').skip(1).map(|segment| match variables(segment)[..] {
        [] if is_rest(segment) => "(?:/.*)?".into(),
        [] => "/[^/]*".into(),
        [name] if is_rest(segment) => format!("(?<{}>(?:/.*)?)", group(&name[1..])),
        [name] if segment.starts_with('{') && variable_end(segment) == Some(segment.len() - 1) => {
            format!("/(?<{}>[^/;]*)[^/]*", group(name))
        }
        _ => format!("/{}(?:;[^/]*)?", part_regex(segment, "[^/;]", true)),
    });
    format!("^{}/?$", segments.collect::<String>())
}

/// The names of the `{variables}` in a pattern or a template.
pub fn variables(mut text: &str) -> Vec<&str> {
    let mut names = Vec::new();
    while let Some(start) = text.find('{')
        && let Some(end) = variable_end(&text[start..])
    {
        names.extend(text[start + 1..start + end].split(':').next());
        text = &text[start + end + 1..];
    }
    names
}

/// The name of a variable's group.
pub fn group(variable: &str) -> String {
    variable.replace('-', "_")
}

fn is_rest(segment: &str) -> bool {
    segment == "**" || (segment.starts_with("{*") && segment.ends_with('}'))
}

fn variable_end(text: &str) -> Option<usize> {
    let mut depth = 0;
    text.find(|c| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        depth == 0
    })
}

/// One segment or label, of the characters `any`.
fn part_regex(mut rest: &str, any: &str, names_groups: bool) -> String {
    let mut regex = String::new();
    while let Some(first) = rest.chars().next() {
        let (piece, length) = match first {
            '{' if let Some(end) = variable_end(rest) => {
                let some = format!("{any}+");
                let (name, test) = rest[1..end].split_once(':').unwrap_or((&rest[1..end], &some));
                let name = if names_groups { format!("<{}>", group(name)) } else { ":".into() };
                // A dot must not reach into the next segment.
                let test =
                    if matches!(test, ".*" | ".+") { test.replace('.', any) } else { test.into() };
                (format!("(?{name}{test})"), end + 1)
            }
            '*' => (format!("{any}*"), 1),
            '?' => (any.into(), 1),
            other => (regex::escape(&other.to_string()), other.len_utf8()),
        };
        regex += &piece;
        rest = &rest[length..];
    }
    regex
}

/// The segments before the first that is not plain text.
pub fn literal_start(pattern: &str) -> &str {
    before_wildcards(pattern).unwrap_or(pattern.trim_end_matches('/'))
}

/// Gateway tries a header's regex on each of its values, which commas separate and quotes may enclose.
pub fn header_regex(regex: &str) -> String {
    let regex = regex.strip_prefix('^').unwrap_or(regex);
    let regex = regex.strip_suffix('$').filter(|rest| !rest.ends_with('\\')).unwrap_or(regex);
    format!(r#"(?:.*,\s*)?"?(?:{regex})"?(?:\s*,.*)?"#)
}

/// Java ends a group's number at the first character that is no digit.
pub fn replacement(java: &str) -> String {
    let text = java.replace(r"$\", "$");
    let mut parts = text.split('$');
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |all, part| {
        match part.split_at(part.find(|c: char| !c.is_ascii_digit()).unwrap_or(part.len())) {
            ("", rest) => format!("{all}${rest}"),
            (number, rest) => format!("{all}${{{number}}}{rest}"),
        }
    })
}
