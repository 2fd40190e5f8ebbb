//! Taking ports.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket},
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpSocket;

const BACKLOG: u32 = 4096;
/// With it, the bound on a process's connections.
const MAX_DESCRIPTORS: u64 = 1 << 18;

/// Binds the address that `--flag` gave, or says what to do about it.
pub fn bind(flag: &str, address: SocketAddr) -> Result<TcpListener, String> {
    let listen = || quietly(address).and_then(|listener| Ok((listener.local_addr()?, listener)));
    bind_as(flag, address, listen).map(|(_, listener)| listener)
}

/// The same by way of `listen`, which also returns the address that it got.
pub fn bind_as<T>(
    flag: &str,
    address: SocketAddr,
    listen: impl FnOnce() -> io::Result<(SocketAddr, T)>,
) -> Result<(SocketAddr, T), String> {
    let bound = listen().inspect(|(address, _)| tracing::info!(flag, %address, "listening"));
    bound.map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => {
            format!(
                "port {} is taken on {}; free it, or choose another with --{flag}",
                address.port(),
                address.ip()
            )
        }
        _ => format!("cannot listen on {address}: {error}; choose another address with --{flag}"),
    })
}

pub fn bind_udp(flag: &str, address: SocketAddr) -> Result<UdpSocket, String> {
    let bind = || {
        let socket = UdpSocket::bind(address)?;
        tracing::info!(flag, address = %socket.local_addr()?, "listening");
        Ok(socket)
    };
    bind().map_err(|error: io::Error| {
        format!("cannot listen on {address}: {error}; choose another address with --{flag}")
    })
}

/// The same port on IPv6's loopback, for one that is on IPv4's.
pub fn twin(address: io::Result<SocketAddr>) -> Option<SocketAddr> {
    let address = address.ok().filter(|address| address.ip() == Ipv4Addr::LOCALHOST)?;
    Some((Ipv6Addr::LOCALHOST, address.port()).into())
}

pub fn quietly(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => match TcpSocket::new_v6() {
            // "Everywhere" still has a meaning on a kernel without IPv6.
            Err(_) if address.ip().is_unspecified() => {
                return quietly((Ipv4Addr::UNSPECIFIED, address.port()).into());
            }
            socket => socket?,
        },
    };
    listen(socket, address)
}

/// Other hosts cannot connect, whatever the address. Linux before 5.7 lets only root ask for that, so
/// whoever accepts must also look at the address that was dialled.
pub fn on_loopback_device(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v4()?;
    #[cfg(target_os = "linux")]
    let _ = socket.bind_device(Some(b"lo"));
    listen(socket, address)
}

fn listen(socket: TcpSocket, address: SocketAddr) -> io::Result<TcpListener> {
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)?.into_std()
}

/// The usual soft limit of 1024 descriptors is less than one service's default limit needs.
/// Returns the limit as it was.
pub fn raise_descriptor_limit() -> Option<u64> {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(MAX_DESCRIPTORS);
    if limit.current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    }
    limit.current
}
