//! HAProxy's PROXY protocol, versions 1 and 2.

use std::net::IpAddr;

use ppp::{HeaderResult, v1, v2};
use tokio::net::TcpStream;

use crate::net::Peekable;

const TEXT_START: &[u8] = b"PROXY ";
const MAX_TEXT_BYTES: usize = 107;
const BINARY_HEAD_BYTES: usize = 16;

/// Takes the header off the stream, if it has one, and returns the address that it names.
pub async fn read(stream: &mut Peekable<TcpStream>) -> Result<Option<IpAddr>, String> {
    let header = loop {
        match length_in(&stream.ahead) {
            Some(0) => return Ok(None),
            Some(length) => break stream.take_ahead(length),
            None if stream.peek().await.is_ok_and(|count| count > 0) => {}
            None if stream.ahead.is_empty() => return Ok(None),
            None => return Err("its PROXY header breaks off".into()),
        }
    };
    Ok(match HeaderResult::parse(&header) {
        HeaderResult::V1(Ok(header)) => match header.addresses {
            v1::Addresses::Tcp4(ends) => Some(ends.source_address.into()),
            v1::Addresses::Tcp6(ends) => Some(ends.source_address.into()),
            v1::Addresses::Unknown => None,
        },
        HeaderResult::V2(Ok(header)) => match header.addresses {
            _ if header.command == v2::Command::Local => None,
            v2::Addresses::IPv4(ends) => Some(ends.source_address.into()),
            v2::Addresses::IPv6(ends) => Some(ends.source_address.into()),
            _ => None,
        },
        _ => return Err("its PROXY header is malformed".into()),
    })
}

/// 0 if `bytes` begin with no header, and `None` until more of them tell. A request may begin with
/// `P` too.
fn length_in(bytes: &[u8]) -> Option<usize> {
    if bytes.starts_with(TEXT_START) {
        let end = bytes.iter().position(|byte| *byte == b'\n').map(|end| end + 1);
        end.or((bytes.len() >= MAX_TEXT_BYTES).then_some(MAX_TEXT_BYTES))
    } else if bytes.starts_with(v2::PROTOCOL_PREFIX) {
        let rest = u16::from_be_bytes([*bytes.get(14)?, *bytes.get(15)?]);
        Some(BINARY_HEAD_BYTES + usize::from(rest)).filter(|length| *length <= bytes.len())
    } else {
        (!TEXT_START.starts_with(bytes) && !v2::PROTOCOL_PREFIX.starts_with(bytes)).then_some(0)
    }
}
