//! Accepting connections.

use std::{io, net::SocketAddr, rc::Rc};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc,
};

use super::{Worker, connection, tunnel};
use crate::{model::ServiceName, net};

pub struct Listener {
    /// Bound and non-blocking.
    pub socket: std::net::TcpListener,
    /// Set for a plain TCP listener: the service that all its connections go to.
    pub service: Option<ServiceName>,
}

/// A connection on its way to a worker.
pub struct Accepted {
    stream: std::net::TcpStream,
    peer: SocketAddr,
    own_port: u16,
    service: Option<ServiceName>,
}

impl Listener {
    pub(super) fn accept(
        self,
        workers: Vec<mpsc::Sender<Accepted>>,
    ) -> io::Result<impl Future<Output = ()>> {
        let own_port = self.socket.local_addr()?.port();
        let (socket, service) = (TcpListener::from_std(self.socket)?, self.service);
        Ok(async move {
            for worker in workers.iter().cycle() {
                let (stream, peer) = net::accept(&socket).await;
                if let Ok(stream) = stream.into_std() {
                    let _ = worker
                        .send(Accepted { stream, peer, own_port, service: service.clone() })
                        .await;
                }
            }
        })
    }
}

impl Accepted {
    pub(super) fn serve(self, worker: &Rc<Worker>) {
        let Ok(stream) = TcpStream::from_std(self.stream) else { return };
        let client = self.peer.ip();
        match self.service {
            Some(name) => worker.spawn(tunnel::serve_tcp(Rc::clone(worker), stream, client, name)),
            None => {
                worker.spawn(connection::serve(Rc::clone(worker), stream, client, self.own_port))
            }
        }
    }
}
