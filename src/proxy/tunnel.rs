//! Calls that are a stream of bytes: CONNECT, a TCP listener's connections, and WebSocket.

use std::{net::IpAddr, rc::Rc, sync::Arc, time::Instant};

use http::{HeaderMap, Method, Response, header::UPGRADE, uri::PathAndQuery};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};

use super::{
    Worker,
    body::Reply,
    call::{Call, headers},
    exchange::{Answer, Failure},
    fault::Fault,
    handle::Answered,
    inbound::Grant,
    patient::Patient,
    waits,
};
use crate::{
    backoff,
    catalog::{Catalog, Lease, Permit, Refusal, Subject, Target, Tried},
    model::{Outcome, ServiceName},
    net::Stream,
    observe::{Attempt, Event, OpenConnection, Passport},
    route::Facts,
};

const BUFFER: usize = 16 << 10;

/// What a tunnel holds until it ends.
pub struct Hold {
    _lease: Lease,
    permit: Permit,
    _open: Option<OpenConnection>,
}

pub async fn connect(
    worker: &Worker,
    target: &Arc<Target>,
    call: &Call,
    passport: &mut Passport,
) -> Answered {
    let (key, _) = call.facts().balancer_key(&target.policy.balancer);
    let (upstream, hold) = dial(&worker.catalog, target, key, passport).await?;
    if let Some(caller) = call.upgrade.clone() {
        worker.spawn(relay_upgraded(caller, upstream, hold, None));
    }
    Ok(Response::new(Reply::empty()))
}

pub async fn serve_tcp(worker: Rc<Worker>, caller: TcpStream, ip: IpAddr, name: ServiceName) {
    worker.catalog.wait_for(name.as_str()).await;
    let dialled = async {
        let unknown = || Fault::unknown_service(name.as_str(), false, &worker.catalog.snapshot());
        let service = worker.catalog.service(name.as_str()).ok_or_else(unknown)?;
        // To routes it looks like a CONNECT without headers.
        let (target, headers) = (&PathAndQuery::from_static("/"), &HeaderMap::new());
        let facts =
            Facts { method: &Method::CONNECT, target, headers, authority: None, client: ip };
        let target = worker.catalog.resolve(&service, &facts).await.target;
        let (key, _) = facts.balancer_key(&target.policy.balancer);
        dial(&worker.catalog, &target, key, &mut Passport::default()).await
    };
    match dialled.await {
        Ok((upstream, hold)) => relay(caller, upstream, hold, None).await,
        // Plain TCP has no way to tell the caller why.
        Err(fault) if crate::log_limit::is_due(("tcp", &name)) => {
            tracing::warn!(service = %name, cause = fault.cause(), "closed a TCP connection")
        }
        Err(_) => {}
    }
}

/// Passes on a "101 Switching Protocols", and joins the two connections.
pub fn switch(
    worker: &Worker,
    call: &Call,
    answer: Answer,
    mut lease: Lease,
    mut permit: Permit,
) -> Response<Reply> {
    let Answer { mut response, link } = answer;
    let now = Instant::now();
    lease.settle(Outcome::Success, now);
    permit.settle(Outcome::Success, now);
    let (upstream, link) = (hyper::upgrade::on(&mut response), link.detach());
    if let Some(caller) = call.upgrade.clone() {
        let grant = call.grant.clone();
        worker.spawn(async move {
            if let Ok(upstream) = upstream.await {
                drop(link);
                relay_upgraded(
                    caller,
                    TokioIo::new(upstream),
                    Hold { _lease: lease, permit, _open: None },
                    grant,
                )
                .await;
            }
        });
    }
    let protocol = response.headers().get(UPGRADE).cloned();
    headers::remove_hop_by_hop(response.headers_mut());
    if let Some(protocol) = protocol {
        headers::set_upgrade(response.headers_mut(), protocol);
    }
    response.map(|_| Reply::empty())
}

pub async fn dial(
    catalog: &Catalog,
    target: &Arc<Target>,
    key: Option<u64>,
    passport: &mut Passport,
) -> Result<(Stream, Hold), Fault> {
    let (mut permit, _) =
        waits::admit(catalog, target, Subject::tunnel(key), None, passport, Instant::now()).await?;
    let first = try_instances(permit.target(), &permit, false, passport).await;
    let cause_in = |dialled: &Result<_, Fault>| dialled.as_ref().err()?.unreached();
    let again = async |target: &Arc<Target>, passport: &mut Passport| {
        try_instances(target, &permit, true, passport).await
    };
    match waits::for_instance(catalog, permit.target(), None, passport, first, cause_in, again)
        .await
    {
        Ok((upstream, lease)) => {
            permit.settle(Outcome::Success, Instant::now());
            let _open = Some(target.metrics.open_connection());
            Ok((upstream, Hold { _lease: lease, permit, _open }))
        }
        Err(fault) => Err(fault.settle(permit)),
    }
}

/// While the tunnel `is_waiting` for an instance, each is tried once, and a failure is not shown.
async fn try_instances(
    target: &Arc<Target>,
    permit: &Permit,
    is_waiting: bool,
    passport: &mut Passport,
) -> Result<(Stream, Lease), Fault> {
    let (policy, mut tried) = (&target.policy, Tried::default());
    let mut fault = Fault::refused(permit, Refusal::TooManyCalls);
    for made in 0..policy.retry.attempts {
        if tried.count() >= target.endpoints.len() {
            if is_waiting {
                break;
            }
            let (base, most) = (policy.retry.backoff, policy.retry.max_backoff);
            tokio::time::sleep(backoff::jittered(base, most, made - 1)).await;
        }
        if made > 0 && !is_waiting {
            target.metrics.count(Event::Retry);
        }
        let Some(mut lease) = target.lease(permit, &tried, Instant::now()) else { break };
        let endpoint = &target.endpoints[lease.index()];
        let connected = super::dial::for_tunnel(&endpoint.dial, policy.connect_timeout).await;

        let now = Instant::now();
        let outcome =
            connected.as_ref().map_or_else(|e| Outcome::Error(e.category()), |_| Outcome::Success);
        match outcome.failed() {
            Some(_) => lease.answer(None, now),
            None => lease.excuse(now),
        }
        lease.settle(outcome, now);
        if connected.is_ok() || !is_waiting {
            passport.attempted(|| {
                let (endpoint, time) = (endpoint.instance.address.clone(), lease.started()..now);
                Attempt { endpoint, time, outcome, status: None, is_rescue: false, span: None }
            });
        }
        match connected.map_err(Failure::from) {
            Ok(upstream) => return Ok((upstream, lease)),
            Err(Failure { category, cause, unreached, .. }) => {
                tried.add(&lease, outcome);
                let cause = format!("{}: {cause}", endpoint.instance.address);
                fault = Fault::new(category, target, cause).with_unreached(unreached);
            }
        }
    }
    Err(fault)
}

async fn relay_upgraded(
    caller: OnUpgrade,
    upstream: impl AsyncRead + AsyncWrite + Unpin,
    hold: Hold,
    grant: Option<Grant>,
) {
    if let Ok(caller) = caller.await {
        relay(TokioIo::new(caller), upstream, hold, grant).await;
    }
}

/// Copies both ways until both have ended. One side closing its half is passed on.
pub async fn relay(
    caller: impl AsyncRead + AsyncWrite + Unpin,
    upstream: impl AsyncRead + AsyncWrite + Unpin,
    hold: Hold,
    grant: Option<Grant>,
) {
    let target = hold.permit.target();
    let mut caller = Patient::with_silence(caller, target.policy.idle_timeout);
    let mut upstream = Patient::with_silence(upstream, target.policy.idle_timeout);
    let copied =
        tokio::io::copy_bidirectional_with_sizes(&mut caller, &mut upstream, BUFFER, BUFFER);
    let revoked = async {
        if let Some(grant) = grant { grant.revoked().await } else { std::future::pending().await }
    };
    tokio::select! {
        copied = copied => if let Err(error) = copied {
            tracing::debug!(service = %target.name, %error, "a tunnel ended badly");
        },
        () = revoked => {}
    }
}
