//! A connection on which the app makes calls, however they name their services.

use std::rc::Rc;

use http::{Request, Response};
use hyper::body::Incoming;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    connect::{self, Tunnelled},
    naming::{Found, Naming},
};
use crate::proxy::{
    call::{Call, Caller, Reply, grpc},
    pipeline::{self, Worker, naming::Named},
    server::{self, Handler, RapidReset, Socket},
};

struct Connection {
    worker: Rc<Worker>,
    caller: Rc<Caller>,
    rapid_reset: RapidReset,
    naming: Box<dyn Naming>,
}

pub async fn serve(
    worker: Rc<Worker>,
    socket: Socket<impl AsyncRead + AsyncWrite + Unpin + Send + 'static>,
    caller: Rc<Caller>,
    naming: Box<dyn Naming>,
) {
    let connection =
        Rc::new(Connection { worker, caller, rapid_reset: RapidReset::default(), naming });
    let ending = connection.worker.stopping.run_until_cancelled(connection.rapid_reset.flood());
    server::serve(socket, &connection, ending).await;
}

impl Handler for Connection {
    fn caller(&self) -> &Caller {
        &self.caller
    }

    async fn handle(self: &Rc<Self>, mut request: Request<Incoming>) -> Response<Reply> {
        let Self { worker, caller, rapid_reset, naming } = &**self;
        let waiting = match rapid_reset.watch() {
            Ok(waiting) => waiting,
            Err(error) => return error.respond(grpc::is_grpc(request.headers())),
        };
        let found = naming.find(&worker.catalog, caller, &mut request).await;
        let response = match found {
            Found::Other(responder) => responder.respond(request).await,
            Found::Named(named) => match &mut Call::new(request, caller) {
                call if call.is_connect() => Box::pin(open_tunnel(worker, named, call)).await,
                call => pipeline::request(worker, named, call).await,
            },
        };
        waiting.answered();
        response
    }
}

async fn open_tunnel(worker: &Rc<Worker>, named: Named, call: &mut Call) -> Response<Reply> {
    let naming = Tunnelled::of(&named, call);
    let (response, tunnel) = pipeline::connect(worker, named, call).await;
    if let Some((tunnel, upgrade)) = tunnel.zip(call.upgrade.take()) {
        let (own, ip) = (Rc::clone(worker), call.caller.ip);
        worker.spawn(async move {
            if let Some((io, naming)) =
                Box::pin(connect::relay_unless_http(tunnel, upgrade, naming)).await
            {
                let caller = Caller { is_tunnelled: true, ..own.caller(ip, 0) };
                Box::pin(serve(own, Socket::new(io, None), caller.into(), Box::new(naming))).await;
            }
        });
    }
    response
}
