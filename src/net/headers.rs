//! Headers whose value is a list.

use http::{HeaderMap, HeaderName, header::ACCEPT_ENCODING};

pub fn tokens<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let values = headers.get_all(name).into_iter();
    values.flat_map(|value| value.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}

pub fn accepts_gzip(headers: &HeaderMap) -> bool {
    tokens(headers, &ACCEPT_ENCODING).flat_map(str::from_utf8).any(|offer| {
        let (coding, quality) = offer.split_once(';').unwrap_or((offer, ""));
        let quality =
            quality.split_once('=').and_then(|(_, number)| number.trim().parse::<f32>().ok());
        coding.trim().eq_ignore_ascii_case("gzip") && quality != Some(0.0)
    })
}
