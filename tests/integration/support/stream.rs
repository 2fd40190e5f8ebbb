use proto::{control_message, control_plane_client::ControlPlaneClient, sidecar_message};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Streaming, transport::Endpoint};

use super::*;

#[allow(dead_code, clippy::large_enum_variant)]
pub mod proto {
    tonic::include_proto!("outrigger.v1");
}

/// The test itself as a sidecar, to see what is on the stream and to say what no real one would.
pub struct Impostor {
    outbox: mpsc::Sender<proto::SidecarMessage>,
    incoming: Streaming<proto::ControlMessage>,
}

impl Impostor {
    pub async fn connect(control: &Process, hello: proto::Hello) -> Self {
        let endpoint =
            Endpoint::from_shared(format!("http://{}", control.address("listen"))).unwrap();
        let mut client = ControlPlaneClient::new(
            endpoint.initial_stream_window_size(65_535).connect().await.unwrap(),
        );
        let (outbox, outgoing) = mpsc::channel(4);
        let incoming = client.sync(ReceiverStream::new(outgoing)).await.unwrap().into_inner();
        let impostor = Self { outbox, incoming };
        impostor.send(sidecar_message::Kind::Hello(hello)).await;
        impostor
    }

    pub async fn send(&self, kind: sidecar_message::Kind) {
        self.outbox.send(proto::SidecarMessage { kind: Some(kind) }).await.unwrap();
    }

    pub async fn next(&mut self) -> control_message::Kind {
        soon(self.incoming.message()).await.unwrap().unwrap().kind.unwrap()
    }

    pub async fn next_endpoints(&mut self) -> proto::Endpoints {
        loop {
            if let control_message::Kind::Endpoints(endpoints) = self.next().await {
                return endpoints;
            }
        }
    }
}
