//! Statuses as Spring writes them.

use http::StatusCode;

/// Where Spring's name is not the standard's phrase.
const OTHER_NAMES: [(&str, u16); 7] = [
    ("MOVED_TEMPORARILY", 302),
    ("REQUEST_ENTITY_TOO_LARGE", 413),
    ("CONTENT_TOO_LARGE", 413),
    ("REQUESTED_RANGE_NOT_SATISFIABLE", 416),
    ("I_AM_A_TEAPOT", 418),
    ("UNPROCESSABLE_CONTENT", 422),
    ("BANDWIDTH_LIMIT_EXCEEDED", 509),
];

/// From `404` or `NOT_FOUND`.
pub fn code(text: &str) -> Result<u16, String> {
    let name = text.trim().to_ascii_uppercase().replace('-', "_");
    let is_it = |code: &u16| {
        let phrase = StatusCode::from_u16(*code).ok().and_then(|status| status.canonical_reason());
        phrase.is_some_and(|phrase| phrase.to_ascii_uppercase().replace([' ', '-'], "_") == name)
    };
    let other = OTHER_NAMES.iter().find(|(other, _)| *other == name).map(|(_, code)| *code);
    let found = name.parse().ok().or(other).or_else(|| (200..600).find(is_it));
    found.ok_or_else(|| "names a status that does not exist".into())
}

/// The statuses that can be retried in a series such as `SERVER_ERROR`.
pub fn series(name: &str) -> Vec<u16> {
    let range = match name.to_ascii_uppercase().replace('-', "_").as_str() {
        "CLIENT_ERROR" => 400..500,
        "SERVER_ERROR" => 500..600,
        _ => 0..0,
    };
    range
        .filter(|code| {
            StatusCode::from_u16(*code).is_ok_and(|status| status.canonical_reason().is_some())
        })
        .collect()
}
