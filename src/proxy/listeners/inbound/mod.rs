//! The inbound port: mutual TLS from other sidecars, and on to the local app.

mod access;
mod peer;
mod proxy_protocol;
mod request;
mod review;

use std::{net::SocketAddr, rc::Rc, sync::Arc, time::Duration};

use ipnet::IpNet;
use tokio::{io::AsyncWriteExt, net::TcpStream, time::timeout};
use tokio_rustls::server::TlsStream;

use self::{
    access::Access,
    peer::{Peer, shake_hands},
};
use crate::{
    log_limit,
    net::Peekable,
    observe::Passport,
    proxy::{
        call::Call,
        pipeline::{Worker, tunnel},
        server::{self, FdPermit, Socket},
    },
    tls::{Mesh, Refused, TCP_ALPN, TUNNEL_OPEN},
};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum AppProtocol {
    /// As http if the health check is HTTP; otherwise a sidecar's tunnel is passed on as it is
    Auto,
    /// Every connection is read as HTTP
    Http,
    /// None is
    Tcp,
}

pub struct Inbound {
    pub mesh: Mesh,
    pub protocol: AppProtocol,
    /// Load balancers that may begin a connection with the PROXY protocol.
    pub proxies: Vec<IpNet>,
}

pub async fn serve(
    worker: Rc<Worker>,
    inbound: Arc<Inbound>,
    stream: TcpStream,
    permit: FdPermit,
    from: SocketAddr,
) {
    let shaken = timeout(
        HANDSHAKE_TIME,
        Box::pin(shake_hands(&worker, (&inbound.mesh, &inbound.proxies), stream, from.ip())),
    );
    let (mut stream, peer) = match worker.stopping.run_until_cancelled(shaken).await {
        Some(Ok(Ok((stream, peer)))) => (stream, Rc::new(peer)),
        Some(Ok(Err(Some(Refused { reason, cause })))) => {
            metrics::counter!("outrigger_inbound_refused_total", "reason" => reason).increment(1);
            if log_limit::is_due(reason) {
                tracing::warn!(caller = %from, reason, cause, "refused an inbound connection");
            }
            return;
        }
        _ => return,
    };
    let asks_for_tcp = stream.get_ref().1.alpn_protocol() == Some(TCP_ALPN);
    if inbound.protocol == AppProtocol::Tcp
        || (asks_for_tcp && inbound.protocol == AppProtocol::Auto)
    {
        return Box::pin(serve_tunnel(peer, stream, asks_for_tcp)).await;
    } else if asks_for_tcp && accept_tunnel(&mut stream).await.is_err() {
        return;
    }
    let ending = worker.stopping.run_until_cancelled(peer.is_outdated.notified());
    server::serve(Socket::new(Peekable::new(stream), Some(permit)), &peer, ending).await;
}

async fn serve_tunnel(peer: Rc<Peer>, mut stream: TlsStream<TcpStream>, awaits_word: bool) {
    let Ok((target, access)) = Access::ask(&peer, None) else { return };
    match tunnel::open(&peer.worker, &target, &Call::tcp(&peer.caller), &mut Passport::default())
        .await
    {
        Ok(_) if awaits_word && accept_tunnel(&mut stream).await.is_err() => {}
        Ok(tunnel) => tunnel.relay(stream, Some(access)).await,
        Err(error) => tracing::debug!(cause = error.cause(), "closed an inbound tunnel"),
    }
}

async fn accept_tunnel(stream: &mut TlsStream<TcpStream>) -> std::io::Result<()> {
    stream.write_u8(TUNNEL_OPEN).await?;
    stream.flush().await
}
