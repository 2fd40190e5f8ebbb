//! Judging an HTTP/1 request's head with hyper's own parser. hyper takes every head that is sound here.

use std::mem::MaybeUninit;

use http::Uri;
use httparse::{Error, Request, Status};
use percent_encoding::percent_encode_byte;

use super::malformed::{MAX_TARGET_BYTES, Malformed};
use crate::net::{
    TLS_HANDSHAKE,
    head::{MAX_HEAD_BYTES, MAX_HEADERS},
};

pub const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// Heads with no more headers than this are parsed on the stack.
const FEW_HEADERS: usize = 100;

#[derive(Debug, PartialEq)]
pub struct Head {
    pub length: usize,
    /// `None` for chunks.
    pub body_length: Option<u64>,
    /// Whether its response can end HTTP on the connection.
    pub may_switch: bool,
}

/// Shows `read` as much of the head as `bytes` hold.
pub fn parse<T>(
    bytes: &[u8],
    read: impl FnOnce(&Request<'_, '_>, httparse::Result<usize>) -> T,
) -> T {
    let (mut few, mut many) = ([MaybeUninit::uninit(); FEW_HEADERS], Vec::new());
    let mut request = Request::new(&mut []);
    let mut parsed = request.parse_with_uninit_headers(bytes, &mut few);
    if parsed == Err(Error::TooManyHeaders) {
        many.resize(MAX_HEADERS, MaybeUninit::uninit());
        parsed = request.parse_with_uninit_headers(bytes, &mut many);
    }
    read(&request, parsed)
}

/// `None` while it is unfinished.
pub fn judge(bytes: &[u8]) -> Result<Option<Head>, Malformed> {
    parse(bytes, |request, parsed| match parsed {
        Ok(Status::Complete(length @ ..=MAX_HEAD_BYTES)) => {
            check_target(request.path.unwrap_or_default())?;
            framing(request, length).map(Some)
        }
        Ok(Status::Partial) if bytes.len() < MAX_HEAD_BYTES => Ok(None),
        Ok(_) if request.path.is_none() => Err(Malformed::TargetTooLong),
        Ok(_) | Err(Error::TooManyHeaders) => Err(Malformed::HeadTooLarge),
        Err(_) if bytes.first() == Some(&TLS_HANDSHAKE) => Err(Malformed::Tls),
        Err(Error::HeaderName | Error::HeaderValue) => Err(Malformed::Header),
        Err(Error::Token) if request.method.is_some() => Err(Malformed::Target),
        Err(_) => Err(Malformed::RequestLine),
    })
}

fn check_target(target: &str) -> Result<(), Malformed> {
    let is_plain = target.starts_with('/')
        && !target.bytes().fold(false, |any, byte| any | may_need_escape(byte));
    match target.len() {
        ..=MAX_TARGET_BYTES if is_plain || target.parse::<Uri>().is_ok() => Ok(()),
        ..=MAX_TARGET_BYTES => Err(Malformed::Target),
        _ => Err(Malformed::TargetTooLong),
    }
}

fn may_need_escape(byte: u8) -> bool {
    matches!(byte, b'"' | b'<' | b'>' | b'`')
}

/// Whatever two readers could take for different lengths is refused.
fn framing(request: &Request<'_, '_>, length: usize) -> Result<Head, Malformed> {
    let (mut content_length, mut coding) = (None, None);
    let mut may_switch = request.method == Some("CONNECT");
    for header in &*request.headers {
        if header.name.eq_ignore_ascii_case("content-length") {
            let digits =
                str::from_utf8(header.value).ok().filter(|text| !text.starts_with(['+', '-']));
            let own = digits.and_then(|digits| digits.parse::<i64>().ok());
            let own = own.filter(|own| content_length.is_none_or(|first| first == *own));
            content_length = Some(own.ok_or(Malformed::ContentLength)?);
        } else if header.name.eq_ignore_ascii_case("transfer-encoding") {
            coding = Some(header.value);
        } else if header.name.len() > u16::MAX.into() {
            return Err(Malformed::HeadTooLarge);
        }
        may_switch |= header.name.eq_ignore_ascii_case("upgrade");
    }
    let ends_in_chunked = |codings: &[u8]| {
        let last = codings.rsplit(|byte| *byte == b',').next().unwrap_or_default();
        codings.is_ascii() && last.trim_ascii().eq_ignore_ascii_case(b"chunked")
    };
    let body_length = match coding {
        None => Some(content_length.unwrap_or(0).unsigned_abs()),
        Some(codings) if request.version == Some(1) && ends_in_chunked(codings) => None,
        Some(_) => return Err(Malformed::TransferEncoding),
    };
    Ok(Head { length, body_length, may_switch })
}

/// With its target escaped, as far as that has come.
pub fn escape(head: &[u8]) -> Vec<u8> {
    let ends_word = |byte: &u8| matches!(byte, b' ' | b'\r' | b'\n');
    let start = head
        .iter()
        .position(ends_word)
        .filter(|at| head[*at] == b' ')
        .map_or(head.len(), |at| at + 1);
    let end = head[start..].iter().position(ends_word).map_or(head.len(), |at| start + at);
    [&head[..start], &escape_target(&head[start..end]), &head[end..]].concat()
}

/// Percent-encodes what clients send in a target as it is, and a [`Uri`] cannot hold.
pub fn escape_target(target: &[u8]) -> Vec<u8> {
    let (mut escaped, mut is_query) = (Vec::with_capacity(target.len()), false);
    for chunk in target.utf8_chunks() {
        for byte in chunk.valid().bytes() {
            is_query |= byte == b'?';
            match (byte, is_query) {
                (b'<' | b'>', _) | (b'"', true) | (b'`', false) => {
                    escaped.extend(percent_encode_byte(byte).bytes())
                }
                _ => escaped.push(byte),
            }
        }
        escaped.extend(chunk.invalid().iter().flat_map(|byte| percent_encode_byte(*byte).bytes()));
    }
    escaped
}
