//! Serving everything but proxied calls: the admin API, the embedded registry and the stream.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use axum::{Extension, Router};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    runtime::Handle,
    sync::Semaphore,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tower::Layer;

use crate::task::spawn;

/// The type of the record with which TLS begins.
pub const TLS_HANDSHAKE: u8 = 22;
/// The pause after a failed accept, which usually means that no descriptor is left.
const PAUSE: Duration = Duration::from_millis(50);
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// For a first byte, and then for each request's head. Above the interval of any poll or scrape.
const IDLE_TIME: Duration = Duration::from_secs(300);
/// A silent HTTP/2 peer is pinged after this long, and has as long to answer.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
const FEW: usize = 512;
const SEND_BUFFER: usize = 64 << 10;

/// A request extension: where the connection comes from.
#[derive(Clone, Copy)]
pub struct Peer(pub SocketAddr);

/// The next connection. Failures are logged and waited out.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    let mut has_warned = false;
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let _ = stream.set_nodelay(true);
                return (stream, peer);
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!(%error, "cannot accept a connection");
                }
                tokio::time::sleep(PAUSE).await;
            }
        }
    }
}

pub fn descriptor_limit() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit.unwrap_or(u64::MAX).min(1 << 24) as usize
}

/// Serves `routes` in the background, for ever, in HTTP/1 and HTTP/2.
pub fn serve(
    listener: std::net::TcpListener,
    routes: Router,
    tls: Option<Arc<rustls::ServerConfig>>,
) -> io::Result<()> {
    Server::for_many(routes, tls).listen(listener)
}

/// The same, but a connection that does not begin with TLS is served without.
pub fn serve_with_optional_tls(
    listener: std::net::TcpListener,
    routes: Router,
    tls: Option<Arc<rustls::ServerConfig>>,
) -> io::Result<()> {
    Server { takes_plain: true, ..Server::for_many(routes, tls) }.listen(listener)
}

pub fn serve_few(listener: std::net::TcpListener, routes: Router) -> io::Result<()> {
    Server::for_few(routes).listen(listener)
}

/// Serves connections on the thread that made it.
pub struct Server {
    routes: Router,
    tls: Option<TlsAcceptor>,
    takes_plain: bool,
    limit: usize,
    places: Arc<Semaphore>,
    runtime: Handle,
}

impl Server {
    fn new(limit: usize, routes: Router, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let (tls, places) = (tls.map(TlsAcceptor::from), Semaphore::new(limit).into());
        Self { routes, tls, takes_plain: false, limit, places, runtime: Handle::current() }
    }

    fn for_many(routes: Router, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        Self::new(descriptor_limit() * 7 / 8, routes, tls)
    }

    /// For a port beside the proxy's, which needs the descriptors more.
    pub fn for_few(routes: Router) -> Self {
        Self::new((descriptor_limit() / 16).min(FEW), routes, None)
    }

    fn listen(self, listener: std::net::TcpListener) -> io::Result<()> {
        let listener = TcpListener::from_std(listener)?;
        spawn(async move {
            loop {
                let (stream, peer) = accept(&listener).await;
                stream.into_std().into_iter().for_each(|stream| self.take(stream, peer));
            }
        });
        Ok(())
    }

    /// From any thread. `stream` is non-blocking.
    pub fn take(&self, stream: std::net::TcpStream, peer: SocketAddr) {
        let Ok(place) = Arc::clone(&self.places).try_acquire_owned() else {
            if crate::log_limit::is_due("no place") {
                tracing::warn!(limit = self.limit, port = ?stream.local_addr().ok(), "too many connections");
            }
            return;
        };
        let (routes, mut tls, takes_plain) =
            (self.routes.clone(), self.tls.clone(), self.takes_plain);
        self.runtime.spawn(async move {
            let _place = place;
            let Ok(stream) = TcpStream::from_std(stream) else { return };
            if takes_plain {
                let mut first = [0];
                let Ok(Ok(1)) = timeout(HANDSHAKE_TIME, stream.peek(&mut first)).await else {
                    return;
                };
                tls.take_if(|_| first != [TLS_HANDSHAKE]);
            }
            let Some(tls) = tls else {
                if timeout(IDLE_TIME, stream.readable()).await.is_ok() {
                    converse(stream, peer, routes).await;
                }
                return;
            };
            match Box::pin(timeout(HANDSHAKE_TIME, tls.accept(stream))).await {
                Ok(Ok(stream)) => Box::pin(converse(stream, peer, routes)).await,
                Ok(Err(error)) => tracing::debug!(%peer, %error, "a TLS handshake failed"),
                Err(_) => {}
            }
        });
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: SocketAddr,
    routes: Router,
) {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(IDLE_TIME);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEP_ALIVE)
        .keep_alive_timeout(KEEP_ALIVE)
        .max_send_buf_size(SEND_BUFFER);
    let service = TowerToHyperService::new(Extension(Peer(peer)).layer(routes));
    let _ = builder.serve_connection(TokioIo::new(stream), service).await;
}
