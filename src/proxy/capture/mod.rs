//! Connections that iptables has redirected to the sidecar.
//!
//! HTTP for a known service is served like any call. Anything else is joined to its original
//! destination. That is dialled while the first bytes are awaited, so whichever side speaks first
//! settles it, and a server that greets is not kept waiting.

mod bridge;
pub mod opening;
mod original;

use std::{
    future::pending,
    io,
    net::{IpAddr, SocketAddr},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

pub use bridge::Bridge;
use tokio::{
    io::Interest,
    net::TcpStream,
    time::{Instant, sleep, timeout_at},
};

use self::opening::{Opening, is_http2_greeting};
use super::{Worker, connection, room::Place, sizes, tunnel};
use crate::{
    catalog::{Catalog, Service},
    model::BackEnd,
    route,
};

/// How long first bytes that say nothing yet may wait for more.
const FOR_MORE: Duration = Duration::from_millis(100);
/// How long a request's headers may take.
const FOR_HEADERS: Duration = Duration::from_secs(10);
/// How long a caller has to ask for a service once its original destination has refused.
const AFTER_REFUSAL: Duration = Duration::from_millis(500);
/// Neither end can tell that the other has gone unless the sidecar asks.
const KEEP_ALIVE: Duration = Duration::from_secs(120);

pub async fn serve(worker: Rc<Worker>, caller: TcpStream, place: Place, ip: IpAddr) {
    let original = match original::destination(&caller) {
        Ok(original) => original,
        Err(cause) => {
            count("refused");
            let _ = caller.set_zero_linger();
            if crate::log_limit::is_due(("capture", cause)) {
                tracing::warn!(cause, "refused a connection on --capture-listen");
            }
            return;
        }
    };
    if route::is_stand_in(original.ip()) {
        return serve_stand_in(worker, caller, place, ip, original).await;
    }

    let mut dialling = Box::pin(original::connect(original));
    let mut dialled = None;
    let server_settles_it = async {
        match dialled.insert(dialling.as_mut().await) {
            Ok((server, _)) => {
                let mut first = [0; 9];
                if server.peek(&mut first).await.is_ok_and(|n| is_http2_greeting(&first[..n])) {
                    pending().await
                }
            }
            Err(_) => sleep(AFTER_REFUSAL).await,
        }
    };
    let opening = tokio::select! {
        biased;
        opening = read_opening(&caller) => opening,
        () = server_settles_it => Opening::Other,
        () = worker.stopping.cancelled() => return,
    };
    let is_for_mesh = match &opening {
        Opening::Http1(host) => service(&worker.catalog, host, original.port()).await.is_some(),
        other => *other == Opening::Http2,
    };
    // Waiting for more bytes has hidden those that are there from the runtime.
    let Ok(caller) = caller.into_std().and_then(TcpStream::from_std) else { return };
    if is_for_mesh {
        count("routed");
        // A server that takes one connection at a time would be waiting on this one.
        drop((dialled, dialling));
        return connection::serve(worker, caller, place, ip, 0, Some(Bridge::to(original))).await;
    }
    count("passed");
    match if let Some(dialled) = dialled { dialled } else { dialling.await } {
        Ok((server, _mark)) => join(caller, server).await,
        Err(error) => {
            tracing::debug!(%original, %error, "cannot reach a captured connection's destination");
            let _ = caller.set_zero_linger();
        }
    }
}

/// There is no original destination, so what is not HTTP goes to an instance as it is.
async fn serve_stand_in(
    worker: Rc<Worker>,
    caller: TcpStream,
    place: Place,
    ip: IpAddr,
    original: SocketAddr,
) {
    count("routed");
    let opening = match original.port() {
        80 => Opening::Http2,
        _ => tokio::select! {
            opening = read_opening(&caller) => opening,
            () = async { if timeout_at(Instant::now() + FOR_MORE, caller.readable()).await.is_ok() { pending().await } } => Opening::Other,
        },
    };
    let Ok(caller) = caller.into_std().and_then(TcpStream::from_std) else { return };
    if opening != Opening::Other {
        return connection::serve(worker, caller, place, ip, 0, Some(Bridge::to(original))).await;
    }
    worker.catalog.until_ready().await;
    let snapshot = worker.catalog.snapshot();
    let name =
        snapshot.names().into_iter().find(|name| route::stands_for(original.ip(), name.as_str()));
    let name = name.filter(|name| !snapshot.rules.hides(name.as_str())).cloned();
    drop(snapshot);
    if let Some(name) = name {
        tunnel::serve_tcp(worker, caller, ip, name).await;
    }
}

/// The service that a captured request's host names, on the port that it was sent to.
async fn service(catalog: &Catalog, host: &str, port: u16) -> Option<Arc<Service>> {
    let host = host.trim_end_matches('.');
    // `orders.shop.svc.cluster.local` is `orders.shop`.
    let name = host
        .split_once(".svc")
        .filter(|(name, rest)| name.contains('.') && matches!(rest.as_bytes(), [] | [b'.', ..]));
    let name = name.map_or(host, |(name, _)| name);
    if !catalog.is_ready() {
        Box::pin(catalog.wait_for(name)).await;
    }
    let snapshot = catalog.snapshot().clone();
    let own = catalog.local().namespace.as_ref().map(|namespace| format!("{name}.{namespace}"));
    let name = match own.as_deref().filter(|own| snapshot.can_be_named(own)) {
        Some(own) if !Box::pin(is_part_of(catalog, own, name)).await => own,
        _ => name,
    };
    // A slice does not say which of its Service's ports leads to which of the pods'.
    match snapshot.has_several_ports(name) && port != 80 {
        _ if snapshot.rules.hides(name) => None,
        true => catalog.service(&format!("{name}:{port}")),
        false => catalog.service(name),
    }
}

/// To a pod, `orders` is its own namespace's. The bare name will do only where it is that Service's,
/// with whatever other registries add.
async fn is_part_of(catalog: &Catalog, qualified: &str, bare: &str) -> bool {
    let (Some(own), Some(whole)) = (catalog.loaded(qualified).await, catalog.loaded(bare).await)
    else {
        return false;
    };
    let mut all = whole.spec.instances.iter();
    match own.spec.instances.first() {
        Some(first) => all.any(|one| one.is_at(&first.address)),
        None => all.all(|one| one.back_end != Some(BackEnd::Kubernetes)),
    }
}

/// Looks at the caller's first bytes without taking them. It waits for ever for the very first.
async fn read_opening(caller: &TcpStream) -> Opening {
    let (mut seen, mut began) = (0, None::<Instant>);
    let mut patience = FOR_MORE;
    loop {
        let more = peek_more(caller, seen);
        let peeked = match began {
            Some(began) => timeout_at(began + patience, more).await.ok(),
            None => Some(more.await),
        };
        let Some(Ok(bytes)) = peeked else { return Opening::Other };
        patience = match Opening::of(&bytes) {
            Opening::TooShort | Opening::Unfinished if bytes.len() == seen => {
                return Opening::Other;
            }
            Opening::TooShort => FOR_MORE,
            Opening::Unfinished => FOR_HEADERS,
            settled => return settled,
        };
        (seen, began) = (bytes.len(), began.or(Some(Instant::now())));
    }
}

/// All that has come, once that is more than `seen` bytes or all that there will be.
async fn peek_more(caller: &TcpStream, seen: usize) -> io::Result<Vec<u8>> {
    loop {
        let is_closed = caller.ready(Interest::READABLE).await?.is_read_closed();
        let mut bytes = vec![0; (seen * 4).clamp(4096, sizes::BUFFER)];
        let peeked = caller.try_io(Interest::READABLE, || {
            match rustix::net::recv(caller, &mut bytes[..], rustix::net::RecvFlags::PEEK)?.0 {
                count if count > seen || is_closed || count == sizes::BUFFER => Ok(count),
                _ => Err(io::ErrorKind::WouldBlock.into()),
            }
        });
        match peeked {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            peeked => return peeked.map(|count| bytes[..count].into()),
        }
    }
}

/// No silence ends it, since none would have without the sidecar. A reset is passed on as one.
async fn join(mut caller: TcpStream, mut server: TcpStream) {
    let _ = rustix::net::sockopt::set_socket_keepalive(&server, true);
    let _ = rustix::net::sockopt::set_tcp_keepidle(&server, KEEP_ALIVE);
    if tokio::io::copy_bidirectional(&mut caller, &mut server).await.is_err() {
        let _ = (caller.set_zero_linger(), server.set_zero_linger());
    }
}

fn count(result: &'static str) {
    metrics::counter!("outrigger_captured_connections_total", "result" => result).increment(1);
}
