//! The destination that a captured connection had, and connecting to it without a loop.

use std::{collections::BTreeSet, io, net::SocketAddr};

use parking_lot::Mutex;
use rustix::net::{self, AddressFamily, SocketType};
use tokio::net::TcpStream;

/// The source port and the destination of each connection that is being passed on. If the rules
/// fail to leave out the sidecar's user, such a connection comes back, and is known by these.
static OWN: Mutex<BTreeSet<(u16, SocketAddr)>> = Mutex::new(BTreeSet::new());

/// Fails for a connection that would lead back to the sidecar.
pub fn destination(caller: &TcpStream) -> Result<SocketAddr, &'static str> {
    let ends = caller.local_addr().ok().zip(caller.peer_addr().ok());
    let (local, peer) = ends.ok_or("it has closed")?;
    match before_redirection(caller, local).filter(|original| *original != local) {
        None => Err("it was not redirected here; an app's own calls go to --listen"),
        Some(original) if OWN.lock().contains(&(peer.port(), original)) => Err(
            "it is the sidecar's own; give `intercept --user` the user that the sidecar runs as",
        ),
        Some(original) => Ok(original),
    }
}

#[cfg(target_os = "linux")]
fn before_redirection(caller: &TcpStream, local: SocketAddr) -> Option<SocketAddr> {
    if local.ip().to_canonical().is_ipv4() {
        net::sockopt::ip_original_dst(caller).ok().map(SocketAddr::V4)
    } else {
        net::sockopt::ipv6_original_dst(caller).ok().map(|found| (*found.ip(), found.port()).into())
    }
}

#[cfg(not(target_os = "linux"))]
fn before_redirection(_: &TcpStream, _: SocketAddr) -> Option<SocketAddr> {
    None
}

/// Held for as long as its connection.
pub struct Mark((u16, SocketAddr));

impl Drop for Mark {
    fn drop(&mut self) {
        OWN.lock().remove(&self.0);
    }
}

pub async fn connect(original: SocketAddr) -> io::Result<(TcpStream, Mark)> {
    let family = if original.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let socket = net::socket(family, SocketType::STREAM, None)?;
    rustix::io::fcntl_setfd(&socket, rustix::io::FdFlags::CLOEXEC)?;
    let stream = std::net::TcpStream::from(socket);
    stream.set_nonblocking(true)?;
    stream.set_nodelay(true)?;
    let mark = {
        // Under the lock, so that no worker can accept it before it is marked.
        let mut own = OWN.lock();
        net::connect(&stream, &original).or_else(|error| {
            if error == rustix::io::Errno::INPROGRESS { Ok(()) } else { Err(error) }
        })?;
        let key = (stream.local_addr()?.port(), original);
        own.insert(key);
        Mark(key)
    };
    let stream = TcpStream::from_std(stream)?;
    stream.writable().await?;
    stream.take_error()?.map_or(Ok((stream, mark)), Err)
}
