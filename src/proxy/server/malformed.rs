//! Why a request is refused before it has become a call.
//!
//! hyper would answer such a head itself, with no body. So it is given a stand-in request instead,
//! and the refusal takes its turn behind the responses that are still due.

use http::{Request, StatusCode};

use crate::{
    model::Category,
    net::head::{MAX_HEAD_BYTES, MAX_HEADERS},
    proxy::call::CallError,
};

/// A caller that sends this method itself only gets a refusal.
const METHOD: &str = "OUTRIGGER-REFUSE";
pub const MAX_TARGET_BYTES: usize = 65_534;
pub const HEAD_SECONDS: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Malformed {
    RequestLine,
    Tls,
    Target,
    TargetTooLong,
    Header,
    HeadTooLarge,
    ContentLength,
    TransferEncoding,
    HeadTooSlow,
}

use Malformed::*;

const REASONS: [(Malformed, &str); 9] = [
    (RequestLine, "request_line"),
    (Tls, "tls"),
    (Target, "target"),
    (TargetTooLong, "target_too_long"),
    (Header, "header"),
    (HeadTooLarge, "head_too_large"),
    (ContentLength, "content_length"),
    (TransferEncoding, "transfer_encoding"),
    (HeadTooSlow, "head_too_slow"),
];

impl Malformed {
    pub fn to_request(self) -> String {
        format!("{METHOD} /{} HTTP/1.1\r\nconnection: close\r\n\r\n", self.reason())
    }

    pub fn from_request<B>(request: &Request<B>) -> Option<Self> {
        let reason = (request.method() == METHOD).then(|| request.uri().path().get(1..))??;
        REASONS.into_iter().find(|(_, own)| *own == reason).map(|(malformed, _)| malformed)
    }

    fn reason(self) -> &'static str {
        REASONS[self as usize].1
    }

    /// Counts the refusal.
    pub fn refuse(self) -> CallError {
        let cause = match self {
            RequestLine => "the first line is not `METHOD target HTTP/1.1`; a space in a URL must be %20".into(),
            Tls => "it is a TLS handshake, and this port takes plain HTTP; use http://".into(),
            Target => "the target is no path or URL, or has a control character".into(),
            TargetTooLong => format!("the target has over {MAX_TARGET_BYTES} bytes"),
            Header => "a header is folded, has a space or a separator in its name, or has a control character".into(),
            HeadTooLarge => format!("the head has over {} KiB or {MAX_HEADERS} headers", MAX_HEAD_BYTES >> 10),
            ContentLength => "Content-Length is not one plain number".into(),
            TransferEncoding => "Transfer-Encoding must end in chunked, and needs HTTP/1.1".into(),
            HeadTooSlow => format!("the request's head took over {HEAD_SECONDS} s"),
        };
        let status = match self {
            TargetTooLong => StatusCode::URI_TOO_LONG,
            HeadTooLarge => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            HeadTooSlow => StatusCode::REQUEST_TIMEOUT,
            _ => StatusCode::BAD_REQUEST,
        };
        CallError::before_routing(Category::BadRequest, self.reason(), cause).with_status(status)
    }
}
