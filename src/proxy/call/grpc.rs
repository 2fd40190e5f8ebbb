//! The request headers that gRPC gives a meaning.

use std::time::Duration;

use http::{HeaderMap, HeaderName, header::CONTENT_TYPE};

use crate::document::MAX_DURATION;

static TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

/// Each unit's letter and length in nanoseconds, the finest first.
const UNITS: [(char, u128); 6] = [
    ('n', 1),
    ('u', 1_000),
    ('m', 1_000_000),
    ('S', 1_000_000_000),
    ('M', 60_000_000_000),
    ('H', 3_600_000_000_000),
];
const MAX_AMOUNT: u128 = 99_999_999;

/// Not gRPC-Web, which is ordinary HTTP.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let rest =
        headers.get(CONTENT_TYPE).and_then(|v| v.as_bytes().strip_prefix(b"application/grpc"));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

/// `None` also for a timeout that is as good as none.
pub fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(&TIMEOUT)?.to_str().ok()?;
    let (amount, unit) =
        UNITS.iter().find_map(|(letter, unit)| Some((text.strip_suffix(*letter)?, unit)))?;
    let nanos = u128::from(amount.parse::<u32>().ok()?) * unit;
    Some(Duration::from_nanos(nanos.try_into().ok()?)).filter(|timeout| *timeout <= MAX_DURATION)
}

pub fn set_timeout(headers: &mut HeaderMap, left: Duration) {
    let mut amounts = UNITS.iter().map(|(letter, unit)| (left.as_nanos().div_ceil(*unit), letter));
    if let Some((amount, letter)) = amounts.find(|(amount, _)| *amount <= MAX_AMOUNT)
        && let Ok(value) = format!("{amount}{letter}").try_into()
    {
        headers.insert(&TIMEOUT, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_written_in_the_finest_unit_that_fits_eight_digits() {
        let mut headers = HeaderMap::new();
        for (millis, text) in [(5, "5000000n"), (1500, "1500000u"), (7_200_000, "7200000m")] {
            set_timeout(&mut headers, Duration::from_millis(millis));
            assert_eq!(headers[&TIMEOUT], text);
            assert_eq!(timeout(&headers), Some(Duration::from_millis(millis)));
        }
        for text in ["", "S", "5", "-1S", "99999999H"] {
            headers.insert(&TIMEOUT, text.parse().unwrap());
            assert_eq!(timeout(&headers), None);
        }
    }
}
