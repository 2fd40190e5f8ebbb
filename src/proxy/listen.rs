//! Accepting connections.

use std::{io, net::SocketAddr, rc::Rc, time::Duration};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc,
};

use super::{Worker, connection, tunnel};
use crate::model::ServiceName;

/// The pause after a failed accept, which usually means that no descriptor is left.
const PAUSE: Duration = Duration::from_millis(50);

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
            let mut failing = false;
            for worker in workers.iter().cycle() {
                let accepted = socket.accept().await.and_then(|(stream, peer)| {
                    Ok(Accepted {
                        stream: stream.into_std()?,
                        peer,
                        own_port,
                        service: service.clone(),
                    })
                });
                let was_failing = std::mem::replace(&mut failing, accepted.is_err());
                match accepted {
                    Ok(accepted) => drop(worker.send(accepted).await),
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        if !was_failing {
                            tracing::warn!(%error, port = own_port, "cannot accept a connection");
                        }
                        tokio::time::sleep(PAUSE).await;
                    }
                }
            }
        })
    }
}

impl Accepted {
    pub(super) fn serve(self, worker: &Rc<Worker>) {
        let Ok(stream) = TcpStream::from_std(self.stream) else { return };
        let _ = stream.set_nodelay(true);
        let client = self.peer.ip();
        match self.service {
            Some(name) => worker.spawn(tunnel::serve_tcp(Rc::clone(worker), stream, client, name)),
            None => {
                worker.spawn(connection::serve(Rc::clone(worker), stream, client, self.own_port))
            }
        }
    }
}
