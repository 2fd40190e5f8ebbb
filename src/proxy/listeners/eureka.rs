//! `--eureka-listen`. The address that the app has dialled says what it wants: Eureka's API, or one
//! service.

use std::{
    cell::OnceCell,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    rc::Rc,
    sync::Arc,
    time::Instant,
};

use http::{Request, Response, header::HOST};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::{
    calls,
    naming::{Boxed, Found, Naming, Responder},
    tcp,
};
use crate::{
    catalog::{Catalog, Snapshot},
    model::{Category, ServiceName},
    net::{Peekable, Server, TLS_HANDSHAKE},
    proxy::{
        call::{CallError, Caller, KeepsHost, Reply, grpc},
        pipeline::{Worker, naming::visible},
        server::{FdPermit, Socket},
    },
    route::{self, ServiceAddresses},
};

pub struct EurekaPort {
    /// Where the API is; unspecified for every address that is no service's.
    pub api_ip: IpAddr,
    /// It runs on the main thread, so that a long listing delays no call.
    pub api: Server,
    pub addresses: Arc<Mutex<ServiceAddresses>>,
}

pub async fn serve(
    worker: Rc<Worker>,
    port: Arc<EurekaPort>,
    stream: TcpStream,
    permit: FdPermit,
    peer: SocketAddr,
) {
    let Ok(own) = stream.local_addr() else { return };
    // Calls carry the app's identity, so they stay closed to other hosts where the API is open.
    let is_local = peer.ip().to_canonical().is_loopback();
    let ip = match own.ip().to_canonical() {
        IpAddr::V4(ip) if route::is_service_address(ip) && is_local => ip,
        ip if ip == port.api_ip || port.api_ip.is_unspecified() => {
            return stream.into_std().into_iter().for_each(|stream| port.api.take(stream, peer));
        }
        _ => return drop(stream.set_zero_linger()),
    };
    let authority = SocketAddr::from((ip, own.port())).to_string();
    let dialled = Dialled { port, ip, authority, service: OnceCell::new() };
    let mut stream = Peekable::new(stream);
    if worker.stopping.run_until_cancelled(stream.peek()).await.is_none() {
        return;
    }
    // An `https://` URL keeps its scheme whatever the listing says.
    if stream.ahead.first() != Some(&TLS_HANDSHAKE) {
        let (socket, caller) = (Socket::plain(stream, permit), worker.caller(peer.ip(), 0));
        calls::serve(worker, socket, caller.into(), Box::new(dialled)).await;
    } else if let Some(name) = dialled.service(&worker.catalog).await.cloned()
        && !worker.catalog.snapshot().rules.hides(name.as_str())
    {
        Box::pin(tcp::serve(worker, stream, permit, peer.ip(), name)).await;
    }
}

/// A service's address. Every request there goes to that service, whatever its path and host.
struct Dialled {
    port: Arc<EurekaPort>,
    ip: Ipv4Addr,
    authority: String,
    service: OnceCell<ServiceName>,
}

impl Dialled {
    async fn service(&self, catalog: &Catalog) -> Option<&ServiceName> {
        if self.service.get().is_none() {
            // After a restart, the app calls from the listing that it has cached.
            if !catalog.is_ready() {
                let is_known = catalog.until(|next| self.owner(next).is_some());
                Box::pin(async {
                    tokio::select! { () = is_known => {}, () = catalog.until_ready() => {} }
                })
                .await;
            }
            let _ = self.service.set(self.owner(&catalog.snapshot())?);
        }
        self.service.get()
    }

    fn owner(&self, snapshot: &Snapshot) -> Option<ServiceName> {
        let mut addresses = self.port.addresses.lock();
        let known = addresses.owner(self.ip).cloned();
        known.or_else(|| addresses.recover(self.ip, &snapshot.shown_names(), Instant::now()))
    }
}

impl Naming for Dialled {
    fn find<'own: 'a, 'a>(
        &'own self,
        catalog: &'a Catalog,
        _: &'a Caller,
        request: &'a mut Request<Incoming>,
    ) -> Boxed<'a, Found<'own>> {
        Box::pin(async move {
            let Some(name) = self.service(catalog).await else { return Found::Other(self) };
            if !catalog.is_ready() {
                Box::pin(catalog.wait_for(name.as_str())).await;
            }
            // The app has set it, as Gateway's PreserveHostHeader does.
            if request.headers().get(HOST).is_some_and(|host| *host != self.authority) {
                request.extensions_mut().insert(KeepsHost);
            }
            match visible(catalog, &catalog.snapshot().rules, name.as_str()) {
                Some(service) => Found::Named(Ok(service.into())),
                None => Found::Other(self),
            }
        })
    }
}

/// Not 404, which the app would take for the service's own answer.
impl Responder for Dialled {
    fn respond(&self, request: Request<Incoming>) -> Boxed<'_, Response<Reply>> {
        metrics::counter!("outrigger_unknown_service_total").increment(1);
        let name = self.service.get().map_or_else(|| self.ip.to_string(), ServiceName::to_string);
        let cause = "the sidecar knows no service at this address".into();
        let error = CallError::named(Category::NoEndpoints, name, cause);
        Box::pin(std::future::ready(error.respond(grpc::is_grpc(request.headers()))))
    }
}
