//! The sidecar's end of the stream.

use std::{convert::Infallible, error::Error, sync::Arc, time::Duration};

use hyper_util::rt::TokioIo;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Endpoint;

use super::{KEEP_ALIVE, MAX_MESSAGE_BYTES};
use crate::{
    backoff::Backoff,
    catalog::{Catalog, Source},
    model::cause_of,
    net::WebUrl,
    proto::{
        self, SidecarMessage, control_message, control_plane_client::ControlPlaneClient,
        sidecar_message::Kind,
    },
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Keeps a stream open for ever, and puts the rules that it brings in force.
pub async fn follow(url: WebUrl, hello: proto::Hello, catalog: Arc<Catalog>) {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(3));
    let connected = metrics::gauge!("outrigger_control_connected");
    loop {
        let Err(error) = stream(&url, hello.clone(), &catalog, || {
            backoff.succeed();
            connected.set(1);
        })
        .await;
        connected.set(0);
        catalog.control_is_away();
        if !backoff.is_failing() {
            let error = cause_of(&*error);
            tracing::warn!(%url, error, "no stream from the control plane; keeping the last rules");
        }
        tokio::time::sleep(backoff.fail()).await;
    }
}

async fn stream(
    url: &WebUrl,
    hello: proto::Hello,
    catalog: &Catalog,
    mut on_message: impl FnMut(),
) -> Result<Infallible, Box<dyn Error + Send + Sync>> {
    let dial = url.dial.clone();
    let connector = tower::service_fn(move |_| {
        let dial = dial.clone();
        async move { dial.connect(true, CONNECT_TIMEOUT).await.map(TokioIo::new) }
    });
    let channel = Endpoint::from_shared(format!("http://{}", url.dial.address))?
        .http2_keep_alive_interval(KEEP_ALIVE)
        .keep_alive_timeout(KEEP_ALIVE)
        .connect_with_connector(connector)
        .await?;
    let mut client = ControlPlaneClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);

    let (outbox, outgoing) = mpsc::channel(4);
    outbox.send(SidecarMessage { kind: Some(Kind::Hello(hello)) }).await?;
    let opened = timeout(KEEP_ALIVE, client.sync(ReceiverStream::new(outgoing))).await;
    let mut incoming = opened.map_err(|_| "it does not answer")??.into_inner();
    while let Some(message) = incoming.message().await? {
        on_message();
        if let Some(control_message::Kind::Rules(update)) = message.kind {
            let applied = catalog.set_rules(Source::Control, Ok(update.rules.unwrap_or_default()));
            let error = applied.err().map(|problem| problem.to_string()).unwrap_or_default();
            let ack = proto::RulesAck { version: update.version, error };
            outbox.send(SidecarMessage { kind: Some(Kind::RulesAck(ack)) }).await?;
        }
    }
    Err("the control plane ended the stream".into())
}
