//! Spring's path and host patterns, and Java's replacements, as regexes.

use crate::rules::before_wildcards;

/// The port does not count here. Spring skips empty labels.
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
        .join(r"\.+")
        .replace(r"**\.+", r"(?:.*\.)?")
        .replace(r"\.+**", r"(?:\..*)?")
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
                let (name, test) = rest[1..end].split_once(':').unwrap_or((&rest[1..end], ".+"));
                let name = if names_groups { format!("<{}>", group(name)) } else { ":".into() };
                (format!("(?{name}{})", within(test, Some(any))), end + 1)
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

/// Java's regex for a whole part of a text, made fit to stand among others: it has no anchors, its
/// `\d` and `\w` are ASCII, and it matches only characters of the class `any`.
fn within(java: &str, any: Option<&str>) -> String {
    let confined = |class: &str| any.map_or(class.into(), |any| format!("[{class}&&{any}]"));
    let (mut regex, mut chars) = (String::new(), java.chars());
    // A class in brackets, while it is being read.
    let (mut class, mut depth) = (String::new(), 0);
    while let Some(first) = chars.next() {
        let piece = match (first, depth) {
            ('\\', _) => match chars.next().unwrap_or('\\') {
                'd' => "[0-9]".into(),
                'w' => "[0-9A-Za-z_]".into(),
                'A' | 'z' | 'Z' => String::new(),
                'D' => confined("[^0-9]"),
                'W' => confined("[^0-9A-Za-z_]"),
                'S' => confined(r"\S"),
                other => format!("\\{other}"),
            },
            ('^' | '$', 0) => String::new(),
            ('.', 0) => any.unwrap_or(".").into(),
            _ => first.into(),
        };
        depth += i32::from(first == '[');
        if depth == 0 {
            regex += &piece;
            continue;
        }
        class += &piece;
        depth -= i32::from(first == ']');
        if depth == 0 {
            regex += &confined(&std::mem::take(&mut class));
        }
    }
    regex + &class
}

/// The segments before the first that is not plain text, or that an alias's path cannot hold.
pub fn literal_start(pattern: &str) -> &str {
    let literal = before_wildcards(pattern).unwrap_or(pattern.trim_end_matches('/'));
    let odd = literal.find(|c: char| !c.is_ascii_alphanumeric() && !"/-_.~:@+,=".contains(c));
    odd.map_or(literal, |odd| &literal[..literal[..odd].rfind('/').unwrap_or(0)])
}

/// Gateway tries a header's regex on each of its values, which commas separate.
pub fn header_regex(java: &str) -> String {
    format!(r"(?:.*,\s*)?{}(?:\s*,.*)?", quoted_regex(java))
}

/// For a value that quotes may enclose.
pub fn quoted_regex(java: &str) -> String {
    format!(r#""?(?:{})"?"#, within(java, None))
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::Pattern;

    #[test]
    fn a_variables_regex_holds_for_its_own_segment_whole() {
        for (pattern, matching, other) in [
            (r"/a/{id:^\d+$}/b", "/a/12/b /a/1/b/", "/a/x/b /a/١/b"),
            (r"/a/{file:.+\.js}", "/a/x.js /a/x\n.js", "/a/b/x.js"),
            (r"/a/{x:[^.]+}", "/a/b", "/a/b/c /a/b.c"),
            (r"/a/{x:^b$|^[\w$]{1,2}\S$}", "/a/b /a/$c", "/a/c/d"),
        ] {
            let regex = Pattern::whole(&path_regex(pattern, false)).unwrap();
            assert!(matching.split(' ').all(|path| regex.matches(path)), "{pattern}");
            assert!(!other.split(' ').any(|path| regex.matches(path)), "{pattern}");
        }
    }
}
