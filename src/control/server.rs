//! The control plane's end of the stream.

use std::{pin::Pin, sync::Arc};

use tokio::{net::TcpListener, sync::watch};
use tokio_stream::{Stream, StreamExt, wrappers::WatchStream};
use tonic::{Request, Response, Status, Streaming, transport::server::TcpIncoming};

use super::KEEP_ALIVE;
use crate::{
    document::Problem,
    proto::{
        self, ControlMessage, SidecarMessage, control_message,
        control_plane_server::{ControlPlane, ControlPlaneServer},
        sidecar_message::Kind,
    },
    rules,
};

/// The rules that sidecars are to have. A slow sidecar skips to the latest.
#[derive(Clone)]
pub struct RulesFeed(watch::Sender<Arc<proto::RulesUpdate>>);

impl RulesFeed {
    pub fn new(rules: proto::Rules) -> Self {
        Self(watch::Sender::new(update(rules)))
    }

    /// Sends good rules on; bad ones are reported, and the last good ones stay.
    pub fn offer(&self, loaded: Result<proto::Rules, Problem>) {
        let result = if loaded.is_ok() { "applied" } else { "rejected" };
        metrics::counter!("outrigger_rules_loads_total", "source" => "file", "result" => result)
            .increment(1);
        match loaded.map(update) {
            Ok(new) => {
                tracing::info!(version = new.version, "rules loaded");
                self.0.send_if_modified(|old| std::mem::replace(old, Arc::clone(&new)) != new);
            }
            Err(error) => tracing::error!(%error, "rules rejected; the last good ones stay"),
        }
    }
}

fn update(rules: proto::Rules) -> Arc<proto::RulesUpdate> {
    Arc::new(proto::RulesUpdate { version: rules::version(&rules), rules: Some(rules) })
}

pub async fn serve(listener: TcpListener, feed: RulesFeed) -> Result<(), tonic::transport::Error> {
    tonic::transport::Server::builder()
        .http2_keepalive_interval(Some(KEEP_ALIVE))
        .http2_keepalive_timeout(Some(KEEP_ALIVE))
        .add_service(ControlPlaneServer::new(feed))
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
        .await
}

#[tonic::async_trait]
impl ControlPlane for RulesFeed {
    type SyncStream = Pin<Box<dyn Stream<Item = Result<ControlMessage, Status>> + Send>>;

    async fn sync(
        &self,
        request: Request<Streaming<SidecarMessage>>,
    ) -> Result<Response<Self::SyncStream>, Status> {
        tokio::spawn(listen(request.into_inner()));
        let updates = WatchStream::new(self.0.subscribe()).map(|update| {
            Ok(ControlMessage {
                kind: Some(control_message::Kind::Rules(Arc::unwrap_or_clone(update))),
            })
        });
        Ok(Response::new(Box::pin(updates)))
    }
}

async fn listen(mut messages: Streaming<SidecarMessage>) {
    let streams = metrics::gauge!("outrigger_control_streams");
    streams.increment(1);
    let mut sidecar = String::new();
    while let Ok(Some(message)) = messages.message().await {
        match message.kind {
            Some(Kind::Hello(hello)) => sidecar = hello.instance_id,
            Some(Kind::RulesAck(ack)) if !ack.error.is_empty() => {
                tracing::warn!(
                    sidecar,
                    version = ack.version,
                    error = ack.error,
                    "a sidecar rejected the rules"
                );
            }
            _ => {}
        }
    }
    streams.decrement(1);
}
