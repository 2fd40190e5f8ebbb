//! A path as a server may understand it, for rules that must not be talked around.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::rules::{ByPath, PathForm};

const SLASHES: [char; 2] = ['/', '\\'];

/// Whether it is the same in every form.
fn is_plain(path: &str) -> bool {
    let bytes = path.as_bytes();
    !bytes.iter().any(|byte| matches!(byte, b'%' | b';' | b'\\'))
        && !bytes.windows(2).any(|pair| matches!(pair, b"//" | b"/."))
}

/// A slash at its end stays.
pub fn in_form(path: &str, form: PathForm) -> Cow<'_, str> {
    match form {
        PathForm::Raw => path.into(),
        _ if is_plain(path) => path.into(),
        PathForm::Decoded => {
            let segments = path.split('/').map(|segment| name_of(segment).replace('/', "%2F"));
            segments.collect::<Vec<_>>().join("/").into()
        }
        PathForm::Normalized => {
            let decoded = path.split('/').map(name_of).collect::<Vec<_>>().join("/");
            let normal = without_dots(decoded.split(SLASHES));
            (if decoded.ends_with(SLASHES) && normal != "/" { normal + "/" } else { normal }).into()
        }
    }
}

/// Without its `;parameters`, and then decoded.
fn name_of(segment: &str) -> Cow<'_, str> {
    percent_decode_str(segment.split(';').next().unwrap_or_default()).decode_utf8_lossy()
}

/// In order and with their positions, the items that `path` may meet in one form or another.
pub fn candidates<'a, T>(
    items: &'a ByPath<T>,
    path: &str,
) -> impl Iterator<Item = (usize, &'a T)> + use<'a, T> {
    if is_plain(path) {
        return items.candidates(&[path]);
    }
    let [decoded, normal] =
        [PathForm::Decoded, PathForm::Normalized].map(|form| in_form(path, form));
    items.candidates(&[path, &decoded, &normal, &normalized(path)])
}

/// How many bytes of `path` come to its first `count` segments in that form. It is `None` where an
/// encoded slash hides their end.
pub fn length_of_segments(path: &str, form: PathForm, count: usize) -> Option<usize> {
    let (mut length, mut depth, mut found) = (0, 0_usize, (count == 0).then_some(0));
    for segment in path.split('/').skip(1).take_while(|_| count > 0) {
        // Whether it reaches or climbs to the end of those segments. After the last that does, the
        // path cannot get above them.
        let mut touches = depth < count;
        length += 1 + segment.len();
        if form == PathForm::Normalized {
            for name in name_of(segment).split(SLASHES) {
                depth = match name {
                    "" | "." => depth,
                    ".." => depth.saturating_sub(1),
                    _ => depth + 1,
                };
                touches |= name == ".." && depth <= count;
            }
        } else {
            depth += 1;
        }
        if touches {
            found = (depth == count).then_some(length);
        }
    }
    found
}

/// Decoded, with `\` as `/`, and without `;parameters`, empty segments and dot segments. An encoded
/// `;` starts parameters too, as it does for a server that decodes first.
pub fn normalized(path: &str) -> String {
    without_dots(names(&percent_decode_str(path).decode_utf8_lossy()))
}

fn without_dots<'a>(names: impl Iterator<Item = &'a str>) -> String {
    let mut segments = Vec::new();
    for segment in names {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    format!("/{}", segments.join("/"))
}

/// Whether servers differ on which segments it has.
pub fn is_ambiguous(path: &str) -> bool {
    let decoded = percent_decode_str(path).decode_utf8_lossy();
    decoded.matches(SLASHES).count() != path.matches('/').count()
        || names(&decoded).any(|name| name == "..")
}

fn names(decoded: &str) -> impl Iterator<Item = &str> {
    decoded.split(SLASHES).map(|segment| segment.split(';').next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_decoded_form_keeps_its_segments() {
        for (path, decoded) in [("/%61;x=1/b/", "/a/b/"), ("/a%2fb/..;/%25//", "/a%2Fb/../%//")] {
            assert_eq!(in_form(path, PathForm::Decoded), decoded);
        }
    }

    #[test]
    fn what_is_left_of_a_path_cannot_climb_into_what_was_taken() {
        for (path, rest) in [
            ("/a/y/", Some("/y/")),
            ("/a/", Some("/")),
            ("//%61;v=1//y", Some("//y")),
            ("/a/;session=1", Some("/;session=1")),
            ("/a/%2F", Some("/%2F")),
            ("/a/..%2Fa%2Fb", None),
            ("/x/../a/y", Some("/y")),
            ("/a/../a/x/../y", Some("/y")),
            ("/a/%2e%2e/a%2Fb/y", None),
        ] {
            let length = length_of_segments(path, PathForm::Normalized, 1);
            assert_eq!(length.map(|length| &path[length..]), rest, "{path}");
        }
    }

    #[test]
    fn every_spelling_of_a_path_has_one_form() {
        for path in
            ["/a/b", "/a/b/", "//a/./b", "/%61;x=1/b", "/a%2Fb", "/c/..;/a\\b", "/../a/c/%2e%2E/b"]
        {
            assert_eq!(normalized(path), "/a/b", "{path}");
        }
    }
}
