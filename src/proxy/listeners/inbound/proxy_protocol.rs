//! HAProxy's PROXY protocol, versions 1 and 2.

use std::net::IpAddr;

use ppp::{HeaderResult, v1, v2};
use tokio::{io::AsyncReadExt, net::TcpStream};

const MAX_TEXT_BYTES: usize = 107;
const BINARY_HEAD_BYTES: usize = 16;

/// Takes the header off the stream, if it has one, and returns the address that it names.
pub async fn read(stream: &mut TcpStream) -> Result<Option<IpAddr>, String> {
    let (mut first, mut header) = ([0], Vec::new());
    let cut_short = |_| "its PROXY header breaks off";
    let _ = stream.peek(&mut first).await;
    match first[0] {
        // One byte at a time, so that none of the handshake is taken.
        b'P' => {
            while !header.ends_with(b"\n") && header.len() < MAX_TEXT_BYTES {
                header.push(stream.read_u8().await.map_err(cut_short)?);
            }
        }
        b'\r' => {
            header.resize(BINARY_HEAD_BYTES, 0);
            stream.read_exact(&mut header).await.map_err(cut_short)?;
            header.resize(
                BINARY_HEAD_BYTES + usize::from(u16::from_be_bytes([header[14], header[15]])),
                0,
            );
            stream.read_exact(&mut header[BINARY_HEAD_BYTES..]).await.map_err(cut_short)?;
        }
        _ => return Ok(None),
    }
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
