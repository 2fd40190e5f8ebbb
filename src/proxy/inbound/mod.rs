//! The inbound port: mutual TLS from other sidecars, and on to the local app.

mod grant;
mod proxy_protocol;
mod request;
mod review;

use std::{
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

pub use grant::Grant;
use http::HeaderValue;
use hyper::service::service_fn;
use ipnet::IpNet;
pub use request::UNSENT;
use tokio::{io::AsyncWriteExt, net::TcpStream, sync::Notify, time::timeout};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use self::review::Review;
use super::{
    Worker, connection,
    patient::{Patience, Patient},
    room::Place,
    tunnel,
};
use crate::{
    log_limit,
    model::SpiffeId,
    observe::Passport,
    secrets::sha256_hex,
    tls::{Leaf, Mesh, Refused, TCP_ALPN, TUNNEL_OPEN},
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

/// The other end of one connection.
pub struct Peer {
    worker: Rc<Worker>,
    mesh: Mesh,
    id: SpiffeId,
    ip: IpAddr,
    /// Whether a load balancer named the address, so that the app should hear of it.
    is_relayed: bool,
    /// For `x-forwarded-client-cert`.
    description: Option<HeaderValue>,
    patience: Patience,
    /// When its certificate expires, and the roots that it was judged by.
    judged: (SystemTime, u64),
    review: Review,
    /// Told when that judgement is out of date, and the connection should end.
    is_outdated: Notify,
}

pub async fn serve(
    worker: Rc<Worker>,
    inbound: Arc<Inbound>,
    stream: TcpStream,
    place: Place,
    from: SocketAddr,
) {
    let shaken =
        timeout(HANDSHAKE_TIME, Box::pin(shake_hands(&worker, &inbound, stream, from.ip())));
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
        return serve_tunnel(peer, stream, asks_for_tcp).await;
    } else if asks_for_tcp && accept_tunnel(&mut stream).await.is_err() {
        return;
    }
    let io = Patient::watching_writes(stream, peer.patience.clone(), place);
    let caller = Rc::clone(&peer);
    let service =
        service_fn(move |request| request::handle::<Infallible>(Rc::clone(&caller), request));
    let ending = worker.stopping.run_until_cancelled(peer.is_outdated.notified());
    let keeps_header_case = worker.catalog.snapshot().keeps_header_case;
    connection::converse(io, service, keeps_header_case, &peer.patience, ending).await;
}

/// The error is `None` for a connection that only closed, as a load balancer's check does.
async fn shake_hands(
    worker: &Rc<Worker>,
    inbound: &Inbound,
    mut stream: TcpStream,
    from: IpAddr,
) -> Result<(TlsStream<TcpStream>, Peer), Option<Refused>> {
    let mut relayed = None;
    if inbound.proxies.iter().any(|network| network.contains(&from.to_canonical())) {
        relayed = proxy_protocol::read(&mut stream)
            .await
            .map_err(|cause| Refused { reason: "proxy_protocol", cause })?;
    }
    let own = inbound.mesh.wait().await.ok_or(None)?;
    let stream = TlsAcceptor::from(Arc::clone(&own.server))
        .accept(stream)
        .await
        .map_err(|error| Refused::within(&error))?;
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).ok_or(None)?;
    let Leaf { id, expires } =
        Leaf::read(certificate).map_err(|cause| Refused { reason: "wrong_identity", cause })?;
    let hash = sha256_hex(certificate);
    let peer = Peer {
        worker: Rc::clone(worker),
        mesh: inbound.mesh.clone(),
        description: format!("By={};Hash={hash};URI={id}", own.leaf.id).try_into().ok(),
        id,
        ip: relayed.unwrap_or(from).to_canonical(),
        is_relayed: relayed.is_some(),
        patience: Patience::default(),
        judged: (expires, own.roots_digest),
        review: Review::new(Instant::now()),
        is_outdated: Notify::new(),
    };
    Ok((stream, peer))
}

async fn serve_tunnel(peer: Rc<Peer>, mut stream: TlsStream<TcpStream>, awaits_word: bool) {
    let Ok((target, grant)) = Grant::ask(&peer, None) else { return };
    match tunnel::dial(&peer.worker.catalog, &target, None, &mut Passport::default()).await {
        Ok(_) if awaits_word && accept_tunnel(&mut stream).await.is_err() => {}
        Ok((app, hold)) => tunnel::relay(stream, app, hold, Some(grant)).await,
        Err(fault) => tracing::debug!(cause = fault.cause(), "closed an inbound tunnel"),
    }
}

async fn accept_tunnel(stream: &mut TlsStream<TcpStream>) -> std::io::Result<()> {
    stream.write_u8(TUNNEL_OPEN).await?;
    stream.flush().await
}

impl Peer {
    /// Ends the connection after this call if its handshake might not succeed today. The caller
    /// then opens another, so a rotation costs no call. False once it has had its time to.
    fn review(&self, now: Instant) -> bool {
        self.review.admits(now, || {
            let (expires, roots) = self.judged;
            let is_outdated = SystemTime::now() >= expires
                || self.mesh.now().is_none_or(|own| own.roots_digest != roots);
            if is_outdated {
                self.is_outdated.notify_one();
            }
            is_outdated
        })
    }
}
