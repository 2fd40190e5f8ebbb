//! Accepting connections.

use std::{io, net::SocketAddr, pin::Pin, rc::Rc, sync::Arc};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc,
};

use super::{
    Inbound, Worker, capture, connection, inbound,
    room::{Place, Room},
    tunnel,
};
use crate::{model::ServiceName, net};

pub struct Listener {
    /// Bound and non-blocking.
    pub socket: std::net::TcpListener,
    pub purpose: Purpose,
}

#[derive(Clone)]
pub enum Purpose {
    /// Calls that name their service.
    Calls,
    /// Plain TCP, all for this service.
    Tcp(ServiceName),
    /// What iptables redirects.
    Capture,
    Inbound(Arc<Inbound>),
}

/// A connection on its way to a worker.
pub struct Accepted {
    stream: std::net::TcpStream,
    peer: SocketAddr,
    own_port: u16,
    purpose: Purpose,
    place: Place,
}

impl Listener {
    pub(super) fn accept(
        self,
        workers: Vec<mpsc::Sender<Accepted>>,
        room: Room,
    ) -> io::Result<impl Future<Output = ()>> {
        let own_port = self.socket.local_addr()?.port();
        let (socket, purpose) = (TcpListener::from_std(self.socket)?, self.purpose);
        Ok(async move {
            for worker in workers.iter().cycle() {
                let (stream, peer) = net::accept(&socket).await;
                let Some(place) = room.enter(&purpose) else {
                    room.refuse(stream, &purpose);
                    continue;
                };
                if let Ok(stream) = stream.into_std() {
                    let _ = worker
                        .send(Accepted { stream, peer, own_port, purpose: purpose.clone(), place })
                        .await;
                }
            }
        })
    }
}

impl Accepted {
    pub(super) fn serve(self, worker: &Rc<Worker>) {
        let Ok(stream) = TcpStream::from_std(self.stream) else { return };
        let Self { peer, own_port, place, .. } = self;
        let own = Rc::clone(worker);
        let task: Pin<Box<dyn Future<Output = ()>>> = match self.purpose {
            Purpose::Calls => {
                Box::pin(connection::serve(own, stream, place, peer.ip(), own_port, None))
            }
            Purpose::Tcp(name) => Box::pin(async move {
                tunnel::serve_tcp(own, stream, peer.ip(), name).await;
                drop(place);
            }),
            Purpose::Inbound(settings) => {
                Box::pin(inbound::serve(own, settings, stream, place, peer))
            }
            Purpose::Capture => Box::pin(capture::serve(own, stream, place, peer.ip())),
        };
        worker.spawn(task);
    }
}
