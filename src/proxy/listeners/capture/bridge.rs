//! The requests on a captured connection: into the mesh, or on to the original destination.
//!
//! HTTP/2 names its host only after the handshake, by when the connection is the sidecar's. So
//! requests that are not for the mesh go on one by one, over a connection of their own.

use std::{
    cell::RefCell,
    error::Error,
    net::SocketAddr,
    sync::{Arc, Weak},
};

use http::{HeaderValue, Request, Response, Version, header::HOST};
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::TokioIo;
use tokio::sync::Mutex;

use super::{
    host::{self, Placed},
    original,
};
use crate::{
    catalog::{Catalog, Snapshot},
    model::{Category, cause_of},
    net::{ExpectsHead, Repaired, lenient_client},
    proxy::{
        call::{CallError, Caller, KeepsHost, KeepsVersion, Reply, grpc},
        io::{LocalExecutor, sizes},
        listeners::naming::{Boxed, Found, Naming, Responder},
        pipeline::naming::{Called, Unknown},
    },
    route,
    task::spawn_local,
};

pub struct Bridge {
    original: SocketAddr,
    last: RefCell<Option<Decision>>,
    http2: Mutex<Option<http2::SendRequest<Incoming>>>,
    http1: RefCell<Option<(http1::SendRequest<Incoming>, ExpectsHead)>>,
}

/// It holds for as long as the snapshot that it was made from.
struct Decision {
    host: Box<str>,
    snapshot: Weak<Snapshot>,
    placed: Option<Placed>,
}

impl Naming for Bridge {
    fn find<'own: 'a, 'a>(
        &'own self,
        catalog: &'a Catalog,
        _: &'a Caller,
        request: &'a mut Request<Incoming>,
    ) -> Boxed<'a, Found<'own>> {
        Box::pin(async move {
            let name = route::Naming::of(request, 0, "").host.unwrap_or_default();
            match self.place(catalog, &name).await {
                Some(Placed { service, pin, is_in_cluster }) => {
                    if is_in_cluster {
                        request.extensions_mut().insert(KeepsVersion);
                    }
                    // A name that only the mesh knows means nothing to the instance.
                    if (is_in_cluster || !route::is_virtual_ip(self.original.ip()))
                        && !service.spec.policy.rewrites_host
                    {
                        keep_host(request);
                    }
                    Found::Named(Ok(Called { pin, ..service.into() }))
                }
                None if !route::is_virtual_ip(self.original.ip()) => Found::Other(self),
                None => Found::Named(Err(Unknown { name: name.into(), for_a_proxy: false })),
            }
        })
    }
}

fn keep_host(request: &mut Request<Incoming>) {
    let authority = request.uri().authority();
    if let Some(host) = authority.and_then(|own| HeaderValue::from_str(own.as_str()).ok()) {
        request.headers_mut().entry(HOST).or_insert(host);
    }
    request.extensions_mut().insert(KeepsHost);
}

impl Responder for Bridge {
    fn respond(&self, request: Request<Incoming>) -> Boxed<'_, Response<Reply>> {
        Box::pin(async move {
            let is_grpc = grpc::is_grpc(request.headers());
            match self.pass(request).await {
                Ok(response) => response.map(|body| Reply::streaming(Box::new(body))),
                Err(error) => CallError::named(
                    Category::ConnectFailed,
                    self.original.to_string(),
                    cause_of(&*error),
                )
                .respond(is_grpc),
            }
        })
    }
}

impl Bridge {
    pub fn to(original: SocketAddr) -> Box<Self> {
        let (last, http2, http1) = Default::default();
        Box::new(Self { original, last, http2, http1 })
    }

    pub async fn place(&self, catalog: &Catalog, host: &str) -> Option<Placed> {
        let snapshot = Arc::downgrade(&catalog.snapshot());
        if let Some(last) = &*self.last.borrow()
            && *last.host == *host
            && last.snapshot.ptr_eq(&snapshot)
        {
            return last.placed.clone();
        }
        let placed = Box::pin(host::place(catalog, host, self.original)).await;
        self.last.replace(Some(Decision { host: host.into(), snapshot, placed: placed.clone() }));
        placed
    }

    async fn pass(&self, request: Request<Incoming>) -> Result<Response<Incoming>, Box<dyn Error>> {
        if request.version() == Version::HTTP_2 {
            let mut sender = self.http2().await?;
            return Ok(sender.send_request(request).await?);
        }
        let mut kept = self.http1.take();
        if let Some((sender, _)) = &mut kept
            && sender.ready().await.is_err()
        {
            kept = None;
        }
        let (mut sender, expects_head) = match kept {
            Some(kept) => kept,
            None => {
                let (stream, mark) = original::connect(self.original).await?;
                let (stream, expects_head) = Repaired::new(stream);
                let (sender, connection) = lenient_client().handshake(TokioIo::new(stream)).await?;
                spawn_local(async move { (connection.await, mark).0 });
                (sender, expects_head)
            }
        };
        expects_head.set();
        let response = sender.send_request(request).await;
        self.http1.replace(Some((sender, expects_head)));
        Ok(response?)
    }

    async fn http2(&self) -> Result<http2::SendRequest<Incoming>, Box<dyn Error>> {
        let mut kept = self.http2.lock().await;
        if let Some(sender) = kept.as_ref().filter(|sender| !sender.is_closed()) {
            return Ok(sender.clone());
        }
        let (stream, mark) = original::connect(self.original).await?;
        let (sender, connection) = http2::Builder::new(LocalExecutor)
            .initial_stream_window_size(sizes::STREAM_WINDOW)
            .initial_connection_window_size(sizes::CONNECTION_WINDOW)
            .handshake(TokioIo::new(stream))
            .await?;
        spawn_local(async move { (connection.await, mark).0 });
        Ok(kept.insert(sender).clone())
    }
}
