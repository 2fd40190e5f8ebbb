//! The ports, and dealing their connections out to the workers.

use std::{io, net::SocketAddr, pin::Pin, rc::Rc, sync::Arc};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc,
};

use super::{EurekaPort, Inbound, Pages, calls, capture, eureka, inbound, tcp};
use crate::{
    model::ServiceName,
    net::Peekable,
    proxy::{
        pipeline::Worker,
        server::{FdBudget, FdPermit, Port, Socket},
        upstream::dial,
    },
};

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
    /// Eureka's API for the app, and its calls to the addresses that it is shown there.
    Eureka(Arc<EurekaPort>),
}

/// A connection on its way to a worker.
pub struct Accepted {
    stream: std::net::TcpStream,
    peer: SocketAddr,
    own_port: u16,
    purpose: Purpose,
    permit: FdPermit,
}

/// Accepts on `worker`'s thread, for each of `inboxes` in turn.
pub fn listen(
    worker: &Worker,
    listeners: Vec<Listener>,
    inboxes: &[mpsc::Sender<Accepted>],
) -> io::Result<()> {
    // A call to the inbound port ends at an app, so that one is no loop.
    let looping = listeners.iter().filter(|one| !matches!(one.purpose, Purpose::Inbound(_)));
    dial::never_to(looping.flat_map(|one| one.socket.local_addr()).collect());
    let budget = FdBudget::new();
    for Listener { socket, purpose } in listeners {
        let (own_port, socket) = (socket.local_addr()?.port(), TcpListener::from_std(socket)?);
        let (inboxes, budget) = (inboxes.to_vec(), budget.clone());
        let port = match &purpose {
            Purpose::Inbound(port) => Port { is_inbound: true, takes_plain_http: port.is_plain },
            other => Port {
                is_inbound: false,
                takes_plain_http: matches!(other, Purpose::Calls | Purpose::Eureka(_)),
            },
        };
        worker.spawn(worker.stopping.clone().run_until_cancelled_owned(async move {
            for inbox in inboxes.iter().cycle() {
                let ((stream, peer, permit), purpose) =
                    (budget.accept(&socket, port).await, purpose.clone());
                if let Ok(stream) = stream.into_std() {
                    let _ = inbox.send(Accepted { stream, peer, own_port, purpose, permit }).await;
                }
            }
        }));
    }
    Ok(())
}

impl Accepted {
    pub fn serve(self, worker: &Rc<Worker>, pages: &Option<Arc<dyn Pages>>) {
        let Ok(stream) = TcpStream::from_std(self.stream) else { return };
        let Self { peer, own_port, permit, .. } = self;
        let own = Rc::clone(worker);
        let task: Pin<Box<dyn Future<Output = ()>>> = match self.purpose {
            Purpose::Calls => {
                let (socket, caller) = (
                    Socket::plain(Peekable::new(stream), permit),
                    worker.caller(peer.ip(), own_port),
                );
                Box::pin(calls::serve(own, socket, caller.into(), Box::new(pages.clone())))
            }
            Purpose::Tcp(name) => {
                Box::pin(tcp::serve(own, Peekable::new(stream), permit, peer.ip(), name))
            }
            Purpose::Inbound(settings) => {
                Box::pin(inbound::serve(own, settings, stream, permit, peer))
            }
            Purpose::Eureka(port) => Box::pin(eureka::serve(own, port, stream, permit, peer)),
            Purpose::Capture => Box::pin(capture::serve(own, stream, permit, peer.ip())),
        };
        worker.spawn(task);
    }
}
