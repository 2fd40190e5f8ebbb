//! One connection to a server. To Nacos it is the client: whatever it has registered or subscribed
//! to goes when it closes.

use std::{collections::HashMap, sync::Arc, time::Duration};

use http::{Method, StatusCode, uri::PathAndQuery};
use serde_json::{Value, json};
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::{Code, Request, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

use super::{Cluster, login::api_url, signature};
use crate::{
    model::{Address, cause_of, unix_millis},
    net::{self, Dial, Fetch, Secure, WebUrl},
    registry::{Error, subscriptions::ReadError},
    task::spawn,
};

const ANSWER_TIME: Duration = Duration::from_secs(3);
/// A server drops a client that has been silent for 20 s and then does not answer.
const HEALTH_INTERVAL: Duration = Duration::from_secs(5);
const MAX_MESSAGE_BYTES: usize = 64 << 20;
/// Servers judge what a client understands by this, in this form.
const CLIENT_VERSION: &str = "Nacos-Rust-Client:v2.3.0";
const APP_NAME: &str = "outrigger";

/// The codes of a reply's `errorCode`.
const NOT_SET_UP: u64 = 301;
pub const NO_HANDLER: u64 = 302;
const BAD_REQUEST: u64 = 400;
const FORBIDDEN: u64 = 403;
const THROTTLED: u64 = 503;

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
    /// Servers show it, and choose instances and documents by it.
    #[prost(string, tag = "8")]
    client_ip: String,
}

type Headers = Vec<(&'static str, String)>;

impl Payload {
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
    /// Whether the request itself was refused, so that it is no use to connect again.
    pub fn is_final(&self) -> bool {
        [BAD_REQUEST, FORBIDDEN, THROTTLED].contains(&self.code)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self(failure.cause)
    }
}

impl From<Failure> for ReadError {
    fn from(Failure { code, cause }: Failure) -> Self {
        Self { cause, is_throttled: code == THROTTLED }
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
    client_ip: String,
}

impl Connection {
    /// Starts at a random server, so that a fleet spreads over them.
    pub async fn open(cluster: &Cluster, listener: Listener) -> Result<Self, Error> {
        let (all, mut causes) = (&cluster.access.servers, Vec::new());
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
        let port = i32::from(http.port()).saturating_add(cluster.access.port_offset);
        let failed = |cause: String| Error(format!("{server}, at its gRPC port {port}: {cause}"));
        let address = Address::new(http.host(), port.try_into().unwrap_or_default());
        let address = address.map_err(|_| failed("there is no such port".into()))?;
        let tls =
            cluster.access.grpc_tls.clone().map(|trust| Secure { trust, ..Secure::default() });
        let dial = Dial { tls: tls.or(server.dial.tls.clone()), ..Dial::plain(address.clone()) };
        let channel = net::unpinged_grpc_channel(&dial, &address, ANSWER_TIME).await;
        let grpc = Grpc::new(channel.map_err(|error| failed(cause_of(&error)))?);
        let grpc = grpc.max_decoding_message_size(MAX_MESSAGE_BYTES);
        let client_ip =
            net::source_toward(&address).await.iter().map(ToString::to_string).collect();
        let requests =
            Requests { cluster: cluster.clone(), server: server.clone(), grpc, client_ip };
        requests.send("ServerCheckRequest", &json!({}), Vec::new()).await.map_err(|failure| {
            let advice = "; if its gRPC port has TLS, add --nacos-tls";
            Error(failure.cause + if dial.tls.is_none() && failure.code == 0 { advice } else { "" })
        })?;

        let closed = CancellationToken::new();
        let (upkeep, closing) = (requests.clone(), closed.clone().drop_guard());
        let upkeep = AbortOnDropHandle::new(spawn(async move {
            let _closing = closing;
            tokio::select! { _ = upkeep.listen(listener) => {}, () = upkeep.check_health() => {} }
        }));
        // Not every server acknowledges the set-up, but each refuses requests until it has it.
        for wait in [5, 20, 100, 400, 1500] {
            sleep(Duration::from_millis(wait)).await;
            match requests.send("HealthCheckRequest", &json!({}), Vec::new()).await {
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
    /// With the credentials, if there are any.
    pub async fn ask(&self, kind: &str, fields: &Value) -> Result<Value, Failure> {
        let mut was_refused = false;
        loop {
            let (headers, no_token) = self.credentials(fields, was_refused).await;
            match self.send(kind, fields, headers).await {
                Err(Failure { code: FORBIDDEN, .. }) if !was_refused => was_refused = true,
                // The server's own text may repeat the token.
                Err(Failure { code: FORBIDDEN, .. }) => {
                    let why = match (no_token, &self.cluster.login, &self.cluster.access.key) {
                        (_, None, Some(_)) => {
                            "the key is wrong or lacks the right; check --nacos-access-key".into()
                        }
                        (_, None, None) => "no login is given; check --nacos-auth".into(),
                        (cause, ..) => format!(
                            "{}; check --nacos-auth",
                            cause.unwrap_or("the user lacks the right".into())
                        ),
                    };
                    let cause = format!("{}: it refuses access, as {why}", self.server);
                    return Err(Failure { code: FORBIDDEN, cause });
                }
                other => return other,
            }
        }
    }

    /// For what the server cannot do over gRPC. Returns the status and the body.
    pub async fn ask_over_http(
        &self,
        method: Method,
        path: &str,
        service: &str,
        terms: &[(&str, &str)],
    ) -> Result<(StatusCode, Vec<u8>), String> {
        let Cluster { namespace, group, .. } = &self.cluster;
        // 3.x takes the group only by itself, and some of 2.x's paths only within the name.
        let name =
            if path.starts_with("v3") { service.into() } else { format!("{group}@@{service}") };
        // As Nacos's client sends them. 2.0 does not look for them in headers.
        let (credentials, _) =
            self.credentials(&self.cluster.about(service, json!({})), false).await;
        let query = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs([
                ("namespaceId", namespace),
                ("groupName", group),
                ("serviceName", &name),
            ])
            .extend_pairs(terms)
            .extend_pairs(credentials)
            .finish();
        let url = api_url(&self.server, &format!("{path}?{query}"));
        let fetch = Fetch { method, ..Fetch::get(&url, ANSWER_TIME, MAX_MESSAGE_BYTES) };
        let failed = |cause: String| format!("{}: {cause}", self.server);
        let reply = fetch.send().await.map_err(|error| failed(error.to_string()))?;
        Ok((reply.status, reply.body.map_err(|error| failed(error.to_string()))?.to_vec()?))
    }

    /// With the reason why there is no token, if a login has failed.
    async fn credentials(&self, fields: &Value, was_refused: bool) -> (Headers, Option<String>) {
        let mut headers = vec![("app", APP_NAME.into())];
        if let Some(key) = &self.cluster.access.key {
            headers.extend(signature::headers(&key.first(), fields, unix_millis()));
        }
        let Some(login) = &self.cluster.login else { return (headers, None) };
        let token = login.token(&self.server, was_refused).await;
        headers.extend(token.clone().map(|token| ("accessToken", token)));
        (headers, token.err())
    }

    fn payload(&self, kind: &str, fields: &Value, headers: Headers) -> Payload {
        let headers = headers.into_iter().map(|(name, value)| (name.into(), value)).collect();
        let head = Head { kind: kind.into(), headers, client_ip: self.client_ip.clone() };
        let body = prost_types::Any { type_url: String::new(), value: fields.to_string().into() };
        Payload { head: Some(head), body: Some(body) }
    }

    async fn send(&self, kind: &str, fields: &Value, headers: Headers) -> Result<Value, Failure> {
        let failed =
            |code, cause: &str| Failure { code, cause: format!("{}: {cause:.300}", self.server) };
        let (mut grpc, request) =
            (self.grpc.clone(), Request::new(self.payload(kind, fields, headers)));
        let exchange = async {
            grpc.ready().await.map_err(|error| failed(0, &cause_of(&error)))?;
            let path = PathAndQuery::from_static("/Request/request");
            let reply = grpc.unary(request, path, ProstCodec::<Payload, Payload>::default()).await;
            reply.map_err(|status| {
                let code = if status.code() == Code::ResourceExhausted { THROTTLED } else { 0 };
                failed(code, &format!("{}: {}", status.code(), status.message()))
            })
        };
        let reply = timeout(ANSWER_TIME, exchange).await;
        match reply.unwrap_or_else(|_| Err(failed(0, "it does not answer")))?.into_inner().open() {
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
            "labels": {"source": "sdk", "module": self.cluster.module, "AppName": APP_NAME},
            "abilityTable": {},
        });
        outbox.send(self.payload("ConnectionSetupRequest", &setup, Vec::new())).await.ok()?;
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
                        .send(self.payload(&format!("{name}Response"), &answer, Vec::new()))
                        .await
                        .ok()?;
                }
                _ => {}
            }
        }
    }

    /// Ends at the second failure in a row, since closing deregisters.
    async fn check_health(&self) {
        let check = async || {
            let answer = self.send("HealthCheckRequest", &json!({}), Vec::new()).await;
            matches!(answer, Ok(_) | Err(Failure { code: THROTTLED, .. }))
        };
        loop {
            sleep(HEALTH_INTERVAL).await;
            if !check().await && !check().await {
                return;
            }
        }
    }
}
