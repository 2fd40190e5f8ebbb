//! One connection from a caller, in HTTP/1 or HTTP/2.

use std::{convert::Infallible, net::IpAddr, pin::pin, rc::Rc};

use http::{Request, Response, Version};
use hyper::{
    body::{Body, Incoming},
    service::{Service, service_fn},
    upgrade::OnUpgrade,
};
use hyper_util::{rt::TokioIo, server::conn::auto};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};

use super::{
    Worker,
    alarm::seldom,
    batched::Batched,
    body::Reply,
    cancels::{self, Cancels},
    capture::Bridge,
    handle::handle,
    patient::{Patience, Patient},
    room::Place,
    sizes,
    slow::StreamExecutor,
};

/// Above a service's default limit, so that the limit that callers meet is one they can set.
const MAX_STREAMS: u32 = 2048;

/// What the calls on one connection share.
pub struct Caller {
    pub worker: Rc<Worker>,
    pub ip: IpAddr,
    pub own_port: u16,
    /// Decided when the connection opens, before any request has named a service.
    pub keeps_header_case: bool,
    /// How long the caller may leave a response unread.
    pub patience: Patience,
    cancels: Cancels,
    /// Set for a captured connection.
    pub bridge: Option<Box<Bridge>>,
}

pub async fn serve(
    worker: Rc<Worker>,
    stream: TcpStream,
    place: Place,
    ip: IpAddr,
    own_port: u16,
    bridge: Option<Box<Bridge>>,
) {
    let keeps_header_case = worker.catalog.snapshot().keeps_header_case;
    let (patience, stopping) = (Patience::default(), worker.stopping.clone());
    let io = Patient::with_writes(Batched::new(stream), patience.clone(), place);
    let cancels = Cancels::default();
    let caller =
        Rc::new(Caller { worker, ip, own_port, keeps_header_case, patience, cancels, bridge });
    let service = service_fn(|request| {
        let caller = Rc::clone(&caller);
        async move {
            let Some(waiting) = caller.cancels.watch() else {
                return Ok(cancels::refusal(&request));
            };
            let response = handle(&caller, request).await;
            waiting.answered();
            Ok::<_, Infallible>(response)
        }
    });
    let ending = stopping.run_until_cancelled(caller.cancels.flood());
    converse(io, service, keeps_header_case, &caller.patience, ending).await;
}

/// Serves a connection. Once `ending` comes, it finishes the calls that it has and closes.
pub async fn converse<S>(
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    service: S,
    keeps_header_case: bool,
    patience: &Patience,
    ending: impl Future,
) where
    S: Service<Request<Incoming>, Response = Response<Reply>, Error = Infallible, Future: 'static>,
{
    let mut builder = auto::Builder::new(StreamExecutor);
    builder
        .http1()
        .auto_date_header(false)
        .header_read_timeout(None)
        .max_buf_size(sizes::BUFFER)
        .preserve_header_case(keeps_header_case);
    builder
        .http2()
        .auto_date_header(false)
        .max_concurrent_streams(MAX_STREAMS)
        // A caller may well cancel all its calls at once.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_header_list_size(sizes::BUFFER as u32)
        .max_send_buf_size(sizes::BUFFER)
        .initial_stream_window_size(sizes::STREAM_WINDOW)
        .initial_connection_window_size(sizes::CONNECTION_WINDOW);

    let service = service_fn(|request: Request<Incoming>| {
        let is_whole = request.version() != Version::HTTP_2 && request.body().is_end_stream();
        patience.head_came(is_whole && request.extensions().get::<OnUpgrade>().is_none());
        service.call(request)
    });
    let mut connection = pin!(builder.serve_connection_with_upgrades(TokioIo::new(io), service));
    let ended = tokio::select! {
        biased;
        ended = &mut connection => ended,
        _ = seldom(ending) => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!(%error, "a caller's connection ended badly");
    }
}
