//! What a captured connection is, by its first bytes.

use crate::{
    model::{Address, ServiceName},
    proxy::patient::HTTP2_PREFACE,
};

const MAX_HEADERS: usize = 100;

#[derive(Debug, PartialEq)]
pub enum Opening {
    /// With the host, in lower case.
    Http1(String),
    Http2,
    Other,
    /// It may yet turn out to be anything.
    TooShort,
    /// It has a request line, but not all of its headers.
    Unfinished,
}

impl Opening {
    pub fn of(bytes: &[u8]) -> Self {
        if bytes.starts_with(HTTP2_PREFACE) {
            return Self::Http2;
        } else if HTTP2_PREFACE.starts_with(bytes) {
            return Self::TooShort;
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let parsed = request.parse(bytes);
        // Any other target is meant for a proxy of the app's own choosing.
        if request.path.is_some_and(|path| !path.starts_with('/')) {
            return Self::Other;
        }
        match parsed {
            Ok(httparse::Status::Complete(_)) => {
                let host = request.headers.iter().find(|one| one.name.eq_ignore_ascii_case("host"));
                let host = host.and_then(|host| str::from_utf8(host.value).ok());
                host.map_or(Self::Other, |host| {
                    Self::Http1(ServiceName::fold(Address::split(host).0).into())
                })
            }
            Ok(httparse::Status::Partial) if request.version.is_some() => Self::Unfinished,
            Ok(httparse::Status::Partial) => Self::TooShort,
            Err(_) => Self::Other,
        }
    }
}

/// Whether a server opens with HTTP/2's SETTINGS, which it may send before it has heard anything.
pub fn is_http2_greeting(bytes: &[u8]) -> bool {
    matches!(bytes, [0, 0, length, 4, 0, 0, 0, 0, 0, ..] if length % 6 == 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_request_with_a_host_is_http() {
        for (bytes, expected) in [
            (
                &b"GET /a HTTP/1.1\r\nhOst: Orders:80\r\n\r\nbody"[..],
                Opening::Http1("orders".into()),
            ),
            (b"GET /a HTTP/1.1\r\nHost: ord", Opening::Unfinished),
            (b"GE", Opening::TooShort),
            (b"PRI * HTTP/2.0\r\n", Opening::TooShort),
            (HTTP2_PREFACE, Opening::Http2),
            (b"GET / HTTP/1.0\r\n\r\n", Opening::Other),
            (b"CONNECT orders:443 HTTP/1.1\r\n", Opening::Other),
            (b"GET key\r\n", Opening::Other),
            (b"\x16\x03\x01", Opening::Other),
            (b"\0\0\0\x08\x04\xd2\x16\x2f", Opening::Other),
        ] {
            assert_eq!(Opening::of(bytes), expected, "{}", bytes.escape_ascii());
        }
    }
}
