//! What a captured or tunnelled connection is, by its first bytes.

use std::{future::pending, time::Duration};

use tokio::{
    io::AsyncRead,
    time::{Instant, timeout_at},
};

use crate::{
    model::{Address, ServiceName},
    net::{Peekable, head},
    proxy::server::request_head::{self, HTTP2_PREFACE},
};

/// How long first bytes that say nothing yet may wait for more.
pub const FOR_MORE: Duration = Duration::from_millis(100);
/// How long a request's headers may take.
const FOR_HEADERS: Duration = Duration::from_secs(10);

#[derive(Debug, PartialEq)]
pub enum Opening {
    /// With the host, in lower case.
    Http1(String),
    Http2,
    Other,
}

#[derive(Debug, PartialEq)]
pub enum Unfinished {
    /// It may yet turn out to be anything.
    FirstLine,
    Headers,
}

impl Opening {
    pub fn of(bytes: &[u8]) -> Result<Self, Unfinished> {
        if bytes.starts_with(HTTP2_PREFACE) {
            return Ok(Self::Http2);
        } else if HTTP2_PREFACE.starts_with(bytes) {
            return Err(Unfinished::FirstLine);
        }
        request_head::parse(&request_head::escape(bytes), |request, parsed| match parsed {
            // Any other target is meant for a proxy of the app's own choosing.
            _ if request.path.is_some_and(|path| !path.starts_with('/')) => Ok(Self::Other),
            Ok(httparse::Status::Complete(_)) => {
                let host = request.headers.iter().find(|one| one.name.eq_ignore_ascii_case("host"));
                let host = host.and_then(|host| str::from_utf8(host.value).ok());
                Ok(host.map_or(Self::Other, |host| {
                    Self::Http1(ServiceName::fold(Address::split(host).0).into())
                }))
            }
            _ if parsed.is_err() || bytes.len() >= head::MAX_HEAD_BYTES => Ok(Self::Other),
            _ if request.version.is_some() => Err(Unfinished::Headers),
            _ => Err(Unfinished::FirstLine),
        })
    }
}

/// Looks at the caller's first bytes, and waits for ever for the very first, unless `settled` ends.
pub async fn read(caller: &mut Peekable<impl AsyncRead + Unpin>, settled: impl Future) -> Opening {
    let from_caller = async {
        let (mut peeked, began) = (caller.peek().await.ok(), Instant::now());
        while peeked > Some(0) {
            let limit = match Opening::of(&caller.ahead) {
                Ok(opening) => return opening,
                Err(Unfinished::FirstLine) => FOR_MORE,
                Err(Unfinished::Headers) => FOR_HEADERS,
            };
            peeked = timeout_at(began + limit, caller.peek()).await.ok().and_then(Result::ok);
        }
        Opening::Other
    };
    tokio::select! {
        biased;
        opening = from_caller => opening,
        _ = settled => Opening::Other,
    }
}

/// Ends when the server speaks first, or closes. HTTP/2's SETTINGS do not count, since a server may
/// send those before it has heard anything.
pub async fn greeting(server: &mut Peekable<impl AsyncRead + Unpin>) {
    let _ = server.peek().await;
    if matches!(server.ahead[..], [0, 0, length, 4, 0, 0, 0, 0, 0, ..] if length % 6 == 0) {
        pending().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_request_with_a_host_is_http() {
        let orders = || Ok(Opening::Http1("orders".into()));
        let many = format!("GET / HTTP/1.1\r\n{}host: orders\r\n\r\n", "a: b\r\n".repeat(120));
        for (bytes, expected) in [
            (&b"GET /a HTTP/1.1\r\nhOst: Orders:80\r\n\r\nbody"[..], orders()),
            (b"GET /<a>?\"caf\xe9\" HTTP/1.1\r\nhost: orders\r\n\r\n", orders()),
            (many.as_bytes(), orders()),
            (b"GET /a HTTP/1.1\r\nHost: ord", Err(Unfinished::Headers)),
            (b"GE", Err(Unfinished::FirstLine)),
            (b"PRI * HTTP/2.0\r\n", Err(Unfinished::FirstLine)),
            (HTTP2_PREFACE, Ok(Opening::Http2)),
            (b"GET / HTTP/1.0\r\n\r\n", Ok(Opening::Other)),
            (b"CONNECT orders:443 HTTP/1.1\r\n", Ok(Opening::Other)),
            (b"GET key\r\n", Ok(Opening::Other)),
            (b"\x16\x03\x01", Ok(Opening::Other)),
            (b"\0\0\0\x08\x04\xd2\x16\x2f", Ok(Opening::Other)),
        ] {
            assert_eq!(Opening::of(bytes), expected, "{}", bytes.escape_ascii());
        }
    }
}
