//! A caller's request, kept in a form from which each attempt's request can be made.

pub mod grpc;
pub mod headers;

use std::{cell::Cell, net::IpAddr, time::Instant};

pub use grpc::is_grpc;
use http::{
    Extensions, HeaderMap, HeaderValue, Method, Request, Uri, Version, header,
    uri::{Authority, PathAndQuery, Scheme},
};
use hyper::{body::Incoming, upgrade::OnUpgrade};

use super::{
    body::{Upload, UploadReader},
    inbound::Grant,
    patient::Patience,
};
use crate::{
    catalog::{Endpoint, Subject},
    model::Lane,
    route::{self, Facts},
    rules::{Policy, Protocol},
};

pub struct Call {
    pub method: Method,
    pub target: PathAndQuery,
    /// Without the hop-by-hop ones.
    pub headers: HeaderMap,
    pub version: Version,
    pub upload: Option<Upload>,
    pub is_grpc: bool,
    /// From `grpc-timeout`.
    pub deadline: Option<Instant>,
    /// The caller's connection, if it asked to leave HTTP.
    pub upgrade: Option<OnUpgrade>,
    pub started: Instant,
    /// Whether an instance may have acted on it.
    pub was_sent: Cell<bool>,
    /// Whether a rule has set `Host`, which is otherwise the instance's.
    pub keeps_host: bool,
    /// Set for a call that has come in from another sidecar.
    pub grant: Option<Grant>,
    client: IpAddr,
    /// The target as the caller sent it, and how much of its path named the service.
    original: (Uri, usize),
    /// Where hyper keeps the letter case of header names.
    extensions: Extensions,
}

impl Call {
    pub fn new(request: Request<Incoming>, client: IpAddr, patience: &Patience) -> Self {
        let (mut head, body) = request.into_parts();
        let started = Instant::now();
        let protocol =
            headers::requested_upgrade(&head.headers).filter(|_| head.version == Version::HTTP_11);
        let leaves_http = protocol.is_some() || head.method == Method::CONNECT;
        let mut upgrade = head.extensions.remove::<OnUpgrade>();
        let ignores_upgrade = upgrade.take_if(|_| !leaves_http).is_some();
        headers::remove_hop_by_hop(&mut head.headers);
        if let Some(protocol) = protocol {
            headers::set_upgrade(&mut head.headers, protocol);
        }
        if head.version == Version::HTTP_2 {
            headers::join_cookies(&mut head.headers);
        }
        let is_grpc = grpc::is_grpc(&head.headers);
        let upload = Upload::new(body, &head, started);
        if (upload.is_some() || ignores_upgrade) && head.version != Version::HTTP_2 && !leaves_http
        {
            let rest = patience.rest_of_request();
            if let Some(upload) = &upload {
                upload.hold_until_end(rest);
            }
        }
        Self {
            upload,
            target: head.uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/")),
            original: (head.uri, 0),
            keeps_host: false,
            grant: None,
            deadline: is_grpc.then(|| grpc::timeout(&head.headers)).flatten().map(|t| started + t),
            method: head.method,
            headers: head.headers,
            version: head.version,
            is_grpc,
            upgrade,
            started,
            was_sent: Cell::new(false),
            client,
            extensions: head.extensions,
        }
    }

    /// Takes the service's name off the front of the path.
    pub fn strip_prefix(&mut self, length: usize) {
        // What is valid as a whole is valid in part.
        let rest = self.target.path().get(length..).filter(|_| length > 0);
        if let Some(target) = rest.and_then(|rest| route::with_path(rest, &self.target)) {
            (self.target, self.original.1) = (target, length);
        }
    }

    /// What was taken off.
    pub fn prefix(&self) -> &str {
        &self.original.0.path()[..self.original.1]
    }

    pub fn facts(&self) -> Facts<'_> {
        let Self { method, target, headers, client, original, .. } = self;
        Facts { method, target, headers, authority: original.0.authority(), client: *client }
    }

    /// Its path is the one that routes see, before any rewrite.
    pub fn subject(&self, key: Option<u64>) -> Subject<'_> {
        let Self { method, original: (uri, prefix), upgrade, .. } = self;
        let (path, query) = (&uri.path()[*prefix..], uri.query());
        Subject { method, path, query, key, is_tunnel: upgrade.is_some() }
    }

    /// Puts the lane's mark on the call, and takes off a pin, which is for this hop only.
    pub fn mark(&mut self, lane: Option<&Lane>, policy: &Policy) {
        if let Some(lane) = lane
            && self.headers.get(&route::LANE).is_none_or(HeaderValue::is_empty)
            && let Ok(mark) = HeaderValue::from_bytes(lane.as_str().as_bytes())
        {
            self.headers.insert(&route::LANE, mark);
        }
        if policy.allow_pinning {
            self.headers.remove(&route::PIN);
        }
    }

    /// A call of its own that asks the same; `None` if its body is not all in hand.
    pub fn copy(&self) -> Option<Self> {
        let upload = match &self.upload {
            Some(upload) => Some(upload.copy()?),
            None => None,
        };
        let mut headers = self.headers.clone();
        headers.remove(header::EXPECT);
        Some(Self {
            method: self.method.clone(),
            target: self.target.clone(),
            headers,
            upload,
            upgrade: None,
            grant: None,
            was_sent: Cell::new(false),
            original: self.original.clone(),
            extensions: self.extensions.clone(),
            ..*self
        })
    }

    /// When its body last moved, if it has one.
    pub fn last_sent(&self) -> Option<Instant> {
        self.upload.as_ref().map(Upload::last_moved)
    }

    fn host<'a>(&'a self, endpoint: &'a Endpoint) -> &'a HeaderValue {
        self.keeps_host
            .then(|| self.headers.get(header::HOST))
            .flatten()
            .unwrap_or(&endpoint.authority)
    }

    pub fn goes_as_http2(&self, policy: &Policy) -> bool {
        match policy.protocol {
            _ if self.upgrade.is_some() => false,
            Protocol::Auto => self.is_grpc,
            protocol => protocol == Protocol::Http2,
        }
    }

    /// Whether the same bytes can be sent again.
    pub fn is_replayable(&self) -> bool {
        self.upload.as_ref().is_none_or(Upload::is_replayable)
    }

    pub fn to_http1(&self, endpoint: &Endpoint, policy: &Policy) -> Request<UploadReader> {
        let mut request = self.request(self.target.clone().into(), policy);
        let headers = request.headers_mut();
        headers.insert(header::HOST, self.host(endpoint).clone());
        headers::name_te_in_connection(headers);
        if policy.preserve_header_case {
            *request.extensions_mut() = self.extensions.clone();
        }
        if let Some(upload) = &self.upload {
            // Without this, hyper would take a GET of unknown length to have no body.
            if !self.headers.contains_key(header::CONTENT_LENGTH) {
                let chunked = HeaderValue::from_static("chunked");
                request.headers_mut().entry(header::TRANSFER_ENCODING).or_insert(chunked);
            }
            upload.await_continue(&mut request);
        }
        request
    }

    pub fn to_http2(
        &self,
        endpoint: &Endpoint,
        policy: &Policy,
    ) -> http::Result<Request<UploadReader>> {
        let uri = Uri::builder()
            .scheme(if endpoint.dial.tls.is_some() { Scheme::HTTPS } else { Scheme::HTTP })
            .authority(Authority::try_from(self.host(endpoint).as_bytes())?)
            .path_and_query(self.target.clone());
        let mut request = self.request(uri.build()?, policy);
        *request.version_mut() = Version::HTTP_2;
        let headers = request.headers_mut();
        headers.remove(header::HOST);
        // The sidecar says "continue" itself, since hyper shows no interim response in HTTP/2.
        headers.remove(header::EXPECT);
        Ok(request)
    }

    fn request(&self, uri: Uri, policy: &Policy) -> Request<UploadReader> {
        let reader = self.upload.as_ref().map(|upload| upload.reader(policy.retry.max_body_bytes));
        let mut request = Request::new(reader.unwrap_or_default());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = uri;
        *request.headers_mut() = self.headers.clone();
        if let Some(deadline) = self.deadline {
            grpc::set_timeout(
                request.headers_mut(),
                deadline.saturating_duration_since(Instant::now()),
            );
        }
        request
    }
}
