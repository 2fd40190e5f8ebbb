//! Answers for the names that only a registry knows. Every other query is passed on as it is.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use hickory_resolver::proto::{
    op::{Message, MessageType, OpCode, ResponseCode},
    rr::{RData, Record, RecordType},
};
use tokio::{net::UdpSocket, sync::Semaphore, time::timeout};

use crate::{catalog::Catalog, net, route, task::spawn};

const MAX_QUERIES: usize = 256;
const MAX_BYTES: usize = 4096;
/// For each server. A stub resolver usually gives up after 5 s.
const ANSWER_TIME: Duration = Duration::from_secs(2);
const TTL_SECONDS: u32 = 30;

struct Responder {
    catalog: Arc<Catalog>,
    servers: Vec<SocketAddr>,
    /// Where there is no IPv4 route, a stand-in of that family could not even be dialled.
    is_ipv6_only: bool,
}

/// Serves in the background, for ever.
pub fn serve_dns(socket: std::net::UdpSocket, catalog: Arc<Catalog>) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    let own = socket.local_addr()?;
    let socket = Arc::new(UdpSocket::from_std(socket)?);
    let addresses = if_addrs::get_if_addrs().unwrap_or_default();
    let families = || {
        addresses
            .iter()
            .filter(|one| !one.is_loopback() && !one.is_link_local())
            .map(|one| one.ip())
    };
    let responder = Arc::new(Responder {
        catalog,
        servers: net::dns_servers().into_iter().filter(|server| *server != own).collect(),
        is_ipv6_only: families().next().is_some() && families().all(|ip| ip.is_ipv6()),
    });
    let places = Arc::new(Semaphore::new(MAX_QUERIES));
    spawn(async move {
        let mut buffer = vec![0; MAX_BYTES];
        loop {
            // A query that finds no place is dropped, and its sender asks again.
            let Ok((length, peer)) = socket.recv_from(&mut buffer).await else { continue };
            let Ok(place) = Arc::clone(&places).try_acquire_owned() else { continue };
            let (query, socket, responder) =
                (buffer[..length].to_vec(), Arc::clone(&socket), Arc::clone(&responder));
            spawn(async move {
                if let Some(answer) = responder.answer(&query).await {
                    let _ = socket.send_to(&answer, peer).await;
                }
                drop(place);
            });
        }
    });
    Ok(())
}

impl Responder {
    /// A name with a dot is DNS's own unless DNS denies it, so a registry cannot take over a domain.
    async fn answer(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let query = Message::from_vec(bytes)
            .ok()
            .filter(|query| query.metadata.message_type == MessageType::Query)?;
        let name =
            query.queries.first().map(|question| question.name.to_ascii().to_ascii_lowercase());
        let name = name.as_deref().unwrap_or_default().trim_end_matches('.');
        if !name.contains('.') {
            self.catalog.wait_for(name).await;
        }
        let is_service =
            query.metadata.op_code == OpCode::Query && self.catalog.snapshot().can_be_named(name);
        if is_service && !name.contains('.') {
            return self.virtual_ip(query, name);
        }
        let answer = self.pass_on(bytes).await;
        let code = answer
            .as_deref()
            .and_then(|answer| Message::from_vec(answer).ok())
            .map(|a| a.metadata.response_code);
        match answer {
            _ if is_service
                && code == Some(ResponseCode::NXDomain)
                && !self.is_found(name).await =>
            {
                self.virtual_ip(query, name)
            }
            Some(answer) => Some(answer),
            None => reply(query, ResponseCode::ServFail).to_vec().ok(),
        }
    }

    /// Whether a pod's resolver would go on to find the name in a search domain, as it finds
    /// `orders.shop` under `svc.cluster.local`.
    async fn is_found(&self, name: &str) -> bool {
        self.catalog.local().namespace.is_some()
            && timeout(ANSWER_TIME, net::resolve(name)).await.is_ok_and(|found| found.is_ok())
    }

    fn virtual_ip(&self, query: Message, name: &str) -> Option<Vec<u8>> {
        let (question, (v4, v6)) = (query.queries.first()?.clone(), route::virtual_ips(name));
        let data = match question.query_type {
            RecordType::A if !self.is_ipv6_only => Some(RData::A(v4.into())),
            RecordType::AAAA if self.is_ipv6_only => Some(RData::AAAA(v6.into())),
            _ => None,
        };
        let mut answer = reply(query, ResponseCode::NoError);
        answer.add_answers(data.map(|data| Record::from_rdata(question.name, TTL_SECONDS, data)));
        answer.to_vec().ok()
    }

    async fn pass_on(&self, query: &[u8]) -> Option<Vec<u8>> {
        for server in &self.servers {
            if let Ok(Ok(answer)) = timeout(ANSWER_TIME, ask(*server, query)).await {
                return Some(answer);
            }
        }
        None
    }
}

async fn ask(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let any = if server.is_ipv4() {
        IpAddr::from(Ipv4Addr::UNSPECIFIED)
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    socket.send(query).await?;
    let mut answer = Vec::with_capacity(MAX_BYTES);
    socket.recv_buf(&mut answer).await.map(|_| answer)
}

fn reply(query: Message, code: ResponseCode) -> Message {
    let mut reply = Message::error_msg(query.metadata.id, query.metadata.op_code, code);
    reply.metadata.recursion_desired = query.metadata.recursion_desired;
    reply.metadata.recursion_available = true;
    reply.add_queries(query.queries);
    reply
}
