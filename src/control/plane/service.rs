//! The gRPC service: who may open a stream, and what a sidecar may say on it.

use std::{
    error::Error,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::{Semaphore, mpsc},
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming, service::Routes};

use super::{
    Hub,
    certify::certify,
    feed::Feed,
    gate::{Bearer, Gate},
    reports::Report,
    session::Session,
};
use crate::{
    control::InstanceKey,
    model::{Instance, ServiceName, Stamped},
    net::Peer,
    proto::{
        self, ControlMessage, SidecarMessage,
        control_plane_server::{ControlPlane, ControlPlaneServer},
        sidecar_message::Kind,
    },
    registry::LookUp,
    task::spawn,
};

const HELLO_TIME: Duration = Duration::from_secs(10);
/// A report can arrive before its registration has, or has reached the node that is asked.
const LOOK_UP_WAITS_MS: [u64; 5] = [0, 50, 200, 500, 2000];
const MAX_PENDING_REPORTS: usize = 10_000;
const MAX_CONCURRENT_LOOK_UPS: usize = 32;

/// The stream, with gRPC's standard health and reflection services, which need no token.
pub async fn grpc_routes(
    hub: Arc<Hub>,
    registry: impl LookUp,
    gate: Gate,
) -> Result<axum::Router, Box<dyn Error>> {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter
        .set_service_status(
            proto::control_plane_server::SERVICE_NAME,
            tonic_health::ServingStatus::Serving,
        )
        .await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (pending, looking_up) =
        (Semaphore::new(MAX_PENDING_REPORTS).into(), Semaphore::new(MAX_CONCURRENT_LOOK_UPS));
    let plane = Arc::new(Plane { hub, registry, gate, pending, looking_up });
    let routes = Routes::new(ControlPlaneServer::new(plane))
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    Ok(routes.prepare().into_axum_router())
}

struct Plane<R> {
    hub: Arc<Hub>,
    registry: R,
    gate: Gate,
    pending: Arc<Semaphore>,
    looking_up: Semaphore,
}

type Outbox = mpsc::Sender<Result<ControlMessage, Status>>;

#[tonic::async_trait]
impl<R: LookUp> ControlPlane for Arc<Plane<R>> {
    type SyncStream = ReceiverStream<Result<ControlMessage, Status>>;

    async fn sync(
        &self,
        request: Request<Streaming<SidecarMessage>>,
    ) -> Result<Response<Self::SyncStream>, Status> {
        let Peer(peer) =
            *request.extensions().get().ok_or_else(|| Status::internal("no peer address"))?;
        let bearer = self.gate.identify(&Gate::token_of(&request)).await?;
        let (outbox, outgoing) = mpsc::channel(1);
        let plane = Arc::clone(self);
        spawn(async move {
            if let Err(status) = plane.converse(request.into_inner(), peer, bearer, &outbox).await {
                let _ = outbox.try_send(Err(status));
            }
        });
        Ok(Response::new(ReceiverStream::new(outgoing)))
    }

    async fn certify(
        &self,
        request: Request<proto::CertificateRequest>,
    ) -> Result<Response<proto::Certificate>, Status> {
        let bearer = self.gate.identify(&Gate::token_of(&request)).await?;
        certify(&self.gate, &bearer, request.get_ref()).map(Response::new)
    }
}

impl<R: LookUp> Plane<R> {
    async fn converse(
        self: &Arc<Self>,
        mut incoming: Streaming<SidecarMessage>,
        peer: SocketAddr,
        bearer: Bearer,
        outbox: &Outbox,
    ) -> Result<(), Status> {
        let Ok(Ok(Some(SidecarMessage { kind: Some(Kind::Hello(hello)) }))) =
            timeout(HELLO_TIME, incoming.message()).await
        else {
            return Err(Status::invalid_argument("the stream must open with a Hello"));
        };
        let (session, hello) = (Session::new(&hello, peer), Arc::new(hello));
        let is_own = match &bearer {
            Bearer::Service(own) => own.as_str() == ServiceName::fold(&hello.service),
            Bearer::Member => true,
        };
        let listen = async {
            while let Some(message) = incoming.message().await? {
                match message.kind {
                    Some(Kind::RulesAck(ack)) => session.acknowledge(&ack),
                    Some(Kind::Interest(interest)) => session.change_interest(&interest),
                    Some(Kind::Report(report)) if is_own => self.take_report(&hello, report),
                    Some(Kind::Report(_)) => {
                        if crate::log_limit::is_due(("foreign", peer.ip())) {
                            tracing::warn!(%peer, "ignored a status report from a sidecar whose token is another service's");
                        }
                        metrics::counter!("outrigger_control_reports_total", "result" => "foreign")
                            .increment(1)
                    }
                    Some(Kind::Tapped(tapped)) => self.hub.take_tapped(&session, &tapped),
                    Some(Kind::Traffic(traffic)) => session.take_traffic(traffic),
                    Some(Kind::Hello(_)) => return Err(Status::invalid_argument("a second Hello")),
                    None => {}
                }
            }
            Ok(())
        };
        if hello.report_only {
            return timeout(HELLO_TIME, listen).await.unwrap_or(Ok(()));
        }

        let id = self
            .hub
            .join(&session)
            .ok_or_else(|| Status::resource_exhausted("too many sidecars"))?;
        let speak = async {
            let mut feed = Feed::new(&self.hub, &session);
            while let Ok(room) = outbox.reserve().await {
                room.send(Ok(ControlMessage { kind: Some(feed.next().await) }));
            }
            Ok(())
        };
        let ended = tokio::select! { ended = listen => ended, ended = speak => ended };
        // The instance stays as it was last reported: a broken stream says nothing about its app.
        self.hub.leave(id);
        ended
    }

    /// The check runs apart from the stream, and outlives it.
    fn take_report(self: &Arc<Self>, hello: &Arc<proto::Hello>, report: proto::Report) {
        let (Ok(service), Ok(place)) =
            (hello.service.parse(), Arc::clone(&self.pending).try_acquire_owned())
        else {
            return;
        };
        let (plane, hello) = (Arc::clone(self), Arc::clone(hello));
        spawn(async move {
            let instance =
                plane.prove(&service, &hello, report.status() == proto::Status::Up).await;
            let result = if instance.is_some() { "accepted" } else { "unproven" };
            metrics::counter!("outrigger_control_reports_total", "result" => result).increment(1);
            if let Some(instance) = instance {
                let said = Stamped { status: report.status().into(), at: report.changed_at };
                plane.hub.report(Report {
                    service,
                    instance,
                    said,
                    received: Instant::now(),
                    speaker: Arc::downgrade(&hello),
                });
            }
            drop(place);
        });
    }

    /// The registry's record of the sidecar's instance, if the sidecar has shown it to be its own.
    async fn prove(
        &self,
        service: &ServiceName,
        hello: &proto::Hello,
        says_up: bool,
    ) -> Option<Arc<Instance>> {
        let (id, key) = (&hello.instance_id, InstanceKey(hello.secret.clone()));
        for wait in LOOK_UP_WAITS_MS {
            if wait > 0 {
                sleep(Duration::from_millis(wait)).await;
            }
            if let Some(known) = self.hub.record(service, id).filter(|known| key.opens(known)) {
                return Some(known);
            }
            let _place = self.looking_up.acquire().await;
            match self.registry.look_up(service, id).await {
                Ok(Some(fresh)) if key.opens(&fresh) => return Some(fresh.into()),
                // A sidecar that restarts while the registry is away has no way to prove its new
                // key, and must not stay out for the drain of the process before it.
                Err(_) if says_up => self.hub.withdraw_orphaned(service, id),
                _ => {}
            }
        }
        None
    }
}
