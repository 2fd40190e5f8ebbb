//! Connecting to an instance, unless that is this very proxy.

use std::{net::SocketAddr, sync::OnceLock, time::Duration};

use tokio_util::either::Either;

use crate::{
    net::{Dial, DialError, Stream},
    proxy::io::Batched,
};

static OWN: OnceLock<Vec<SocketAddr>> = OnceLock::new();

pub type Connected = Either<Batched, Stream>;

pub fn never_to(own: Vec<SocketAddr>) {
    let _ = OWN.set(own);
}

pub async fn for_calls(dial: &Dial, http2: bool, limit: Duration) -> Result<Connected, DialError> {
    Ok(match checked(dial.connect(http2, limit).await?)? {
        Either::Left(tcp) => Either::Left(Batched::new(tcp)),
        secured => Either::Right(secured),
    })
}

pub async fn for_tunnel(dial: &Dial, limit: Duration) -> Result<Stream, DialError> {
    checked(dial.connect_tunnel(limit).await?)
}

/// Only the connection shows where a name leads.
fn checked(stream: Stream) -> Result<Stream, DialError> {
    let Either::Left(tcp) = &stream else { return Ok(stream) };
    let Ok(peer) = tcp.peer_addr() else { return Ok(stream) };
    let ip = peer.ip().to_canonical();
    let is_local = || ip.is_loopback() || tcp.local_addr().is_ok_and(|own| own.ip() == peer.ip());
    let is_it = |own: &SocketAddr| {
        let takes_family = own.is_ipv6() || ip.is_ipv4();
        own.port() == peer.port()
            && (own.ip() == ip || (own.ip().is_unspecified() && takes_family && is_local()))
    };
    match OWN.get().into_iter().flatten().any(is_it) {
        true => Err(DialError::Connect(
            "that is this sidecar's own port, so the call would loop".into(),
        )),
        false => Ok(stream),
    }
}
