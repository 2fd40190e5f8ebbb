//! One connection to a server. To Nacos it is the client: whatever it has registered or subscribed
//! to goes when it closes.

use std::{collections::HashMap, sync::Arc, time::Duration};

use http::uri::PathAndQuery;
use serde_json::{Value, json};
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::{Request, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

use super::Cluster;
use crate::{
    model::{Address, cause_of},
    net::{self, Dial, WebUrl},
    registry::Error,
};

const ANSWER_TIME: Duration = Duration::from_secs(3);
/// A server drops a client that has been silent for 20 s and then does not answer.
const HEALTH_INTERVAL: Duration = Duration::from_secs(5);
const MAX_MESSAGE_BYTES: usize = 64 << 20;
/// Servers judge what a client understands by this, in this form.
const CLIENT_VERSION: &str = "Nacos-Rust-Client:v2.3.0";

/// The codes of a reply's `errorCode`.
const NOT_SET_UP: u64 = 301;
pub const NO_HANDLER: u64 = 302;
const BAD_REQUEST: u64 = 400;
const FORBIDDEN: u64 = 403;

/// Every message: the name of a Java class, and its fields as JSON.
#[derive(Clone, PartialEq, prost::Message)]
struct Payload {
    #[prost(message, optional, tag = "2")]
    head: Option<Head>,
    #[prost(message, optional, tag = "3")]
    body: Option<prost_types::Any>,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Head {
    #[prost(string, tag = "3")]
    kind: String,
    #[prost(map = "string, string", tag = "7")]
    headers: HashMap<String, String>,
}

impl Payload {
    fn new(kind: &str, fields: &Value, token: Option<String>) -> Self {
        let headers = token.map(|token| ("accessToken".into(), token)).into_iter().collect();
        let body = prost_types::Any { type_url: String::new(), value: fields.to_string().into() };
        Self { head: Some(Head { kind: kind.into(), headers }), body: Some(body) }
    }

    fn open(self) -> (String, Value) {
        let fields = serde_json::from_slice(&self.body.unwrap_or_default().value);
        (self.head.unwrap_or_default().kind, fields.unwrap_or_default())
    }
}

pub struct Failure {
    /// 0 if no server answered.
    pub code: u64,
    cause: String,
}

impl Failure {
    /// Whether the request itself is at fault, so that it is no use to connect again.
    pub fn is_final(&self) -> bool {
        [BAD_REQUEST, FORBIDDEN].contains(&self.code)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self(failure.cause)
    }
}

pub fn lost() -> Error {
    Error("the connection to Nacos is lost".into())
}

/// Takes the fields of each push.
pub type Listener = Arc<dyn Fn(&Value) + Send + Sync>;

pub struct Connection {
    pub requests: Requests,
    /// Fires when the connection is of no more use.
    pub closed: CancellationToken,
    _upkeep: AbortOnDropHandle<()>,
}

#[derive(Clone)]
pub struct Requests {
    cluster: Cluster,
    server: WebUrl,
    grpc: Grpc<Channel>,
}

impl Connection {
    /// Starts at a random server, so that a fleet spreads over them.
    pub async fn open(cluster: &Cluster, listener: Listener) -> Result<Self, Error> {
        let (all, mut causes) = (&cluster.servers, Vec::new());
        for server in all.iter().cycle().skip(fastrand::usize(..all.len().max(1))).take(all.len()) {
            match Box::pin(Self::open_at(cluster, server, Arc::clone(&listener))).await {
                Ok(connection) => return Ok(connection),
                Err(Error(cause)) => causes.push(cause),
            }
        }
        Err(Error(causes.join("; ")))
    }

    async fn open_at(
        cluster: &Cluster,
        server: &WebUrl,
        listener: Listener,
    ) -> Result<Self, Error> {
        let http = &server.dial.address;
        let port = i32::from(http.port()).saturating_add(cluster.port_offset);
        let failed = |cause: String| Error(format!("{server}, at its gRPC port {port}: {cause}"));
        let address = Address::new(http.host(), port.try_into().unwrap_or_default());
        let address = address.map_err(|_| failed("there is no such port".into()))?;
        let dial = Dial { address: address.clone(), ..server.dial.clone() };
        let channel = net::unpinged_grpc_channel(&dial, &address, ANSWER_TIME).await;
        let grpc = Grpc::new(channel.map_err(|error| failed(cause_of(&error)))?);
        let grpc = grpc.max_decoding_message_size(MAX_MESSAGE_BYTES);
        let requests = Requests { cluster: cluster.clone(), server: server.clone(), grpc };
        requests.send("ServerCheckRequest", &json!({}), None).await?;

        let closed = CancellationToken::new();
        let (upkeep, closing) = (requests.clone(), closed.clone().drop_guard());
        let upkeep = AbortOnDropHandle::new(tokio::spawn(async move {
            let _closing = closing;
            tokio::select! { _ = upkeep.listen(listener) => {}, () = upkeep.check_health() => {} }
        }));
        // Not every server acknowledges the set-up, but each refuses requests until it has it.
        for wait in [5, 20, 100, 400, 1500] {
            sleep(Duration::from_millis(wait)).await;
            match requests.send("HealthCheckRequest", &json!({}), None).await {
                Err(Failure { code: NOT_SET_UP, .. }) => {}
                other => {
                    return other
                        .map(|_| Self { requests, closed, _upkeep: upkeep })
                        .map_err(Error::from);
                }
            }
        }
        Err(failed("it takes no more clients".into()))
    }
}

impl Requests {
    /// With the login's token, if there is one.
    pub async fn ask(&self, kind: &str, fields: &Value) -> Result<Value, Failure> {
        let mut was_refused = false;
        loop {
            let token = match &self.cluster.login {
                Some(login) => login.token(&self.server, was_refused).await,
                None => Err("no login is given".into()),
            };
            match self.send(kind, fields, token.clone().ok()).await {
                Err(Failure { code: FORBIDDEN, .. }) if !was_refused => was_refused = true,
                // The server's own text may repeat the token.
                Err(Failure { code: FORBIDDEN, .. }) => {
                    let why = token.err().unwrap_or("the user lacks the right".into());
                    let cause =
                        format!("{}: it refuses access, as {why}; check --nacos-auth", self.server);
                    return Err(Failure { code: FORBIDDEN, cause });
                }
                other => return other,
            }
        }
    }

    async fn send(
        &self,
        kind: &str,
        fields: &Value,
        token: Option<String>,
    ) -> Result<Value, Failure> {
        let failed =
            |code, cause: &str| Failure { code, cause: format!("{}: {cause:.300}", self.server) };
        let (mut grpc, request) =
            (self.grpc.clone(), Request::new(Payload::new(kind, fields, token)));
        let exchange = async {
            grpc.ready().await.map_err(|error| cause_of(&error))?;
            let path = PathAndQuery::from_static("/Request/request");
            let reply = grpc.unary(request, path, ProstCodec::<Payload, Payload>::default()).await;
            reply.map_err(|status| format!("{}: {}", status.code(), status.message()))
        };
        let reply =
            timeout(ANSWER_TIME, exchange).await.unwrap_or(Err("it does not answer".into()));
        match reply.map_err(|cause| failed(0, &cause))?.into_inner().open() {
            (_, reply) if reply["resultCode"] == 200 => Ok(reply),
            (_, reply) => {
                let (code, message) =
                    (reply["errorCode"].as_u64().unwrap_or(500), reply["message"].as_str());
                Err(failed(code, &format!("it answered {code}: {}", message.unwrap_or_default())))
            }
        }
    }

    /// Sets the connection up, and answers the server until the stream ends.
    async fn listen(&self, listener: Listener) -> Option<()> {
        let (outbox, outgoing) = mpsc::channel(16);
        let setup = json!({
            "clientVersion": CLIENT_VERSION,
            "tenant": self.cluster.namespace,
            "labels": {"source": "sdk", "module": self.cluster.module, "AppName": "outrigger"},
            "abilityTable": {},
        });
        outbox.send(Payload::new("ConnectionSetupRequest", &setup, None)).await.ok()?;
        let mut grpc = self.grpc.clone();
        grpc.ready().await.ok()?;
        let (request, codec) = (
            Request::new(ReceiverStream::new(outgoing)),
            ProstCodec::<Payload, Payload>::default(),
        );
        let path = PathAndQuery::from_static("/BiRequestStream/requestBiStream");
        let mut incoming = grpc.streaming(request, path, codec).await.ok()?.into_inner();
        loop {
            let (kind, fields) = incoming.message().await.ok()??.open();
            match kind.strip_suffix("Request") {
                // The server is shedding clients.
                Some("ConnectReset") => return None,
                Some(name @ ("NotifySubscriber" | "ConfigChangeNotify" | "ClientDetection")) => {
                    listener(&fields);
                    let answer = json!({"resultCode": 200, "requestId": fields["requestId"]});
                    outbox
                        .send(Payload::new(&format!("{name}Response"), &answer, None))
                        .await
                        .ok()?;
                }
                _ => {}
            }
        }
    }

    /// Ends at the second failure in a row, since closing deregisters.
    async fn check_health(&self) {
        let check = async || self.send("HealthCheckRequest", &json!({}), None).await.is_ok();
        loop {
            sleep(HEALTH_INTERVAL).await;
            if !check().await && !check().await {
                return;
            }
        }
    }
}
