//! A caller's request, kept in a form from which each attempt's request can be made.

mod grpc;
pub mod headers;

use std::{cell::Cell, net::IpAddr, time::Instant};

use http::{
    Extensions, HeaderMap, HeaderValue, Method, Request, Uri, Version, header,
    uri::{Authority, PathAndQuery, Scheme},
};
use hyper::{body::Incoming, upgrade::OnUpgrade};

use super::body::{Upload, UploadReader};
use crate::{
    catalog::Endpoint,
    route,
    rules::{Algorithm, HashKey, Policy, Protocol},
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
    client: IpAddr,
    /// Where hyper keeps the letter case of header names.
    extensions: Extensions,
}

impl Call {
    pub fn new(request: Request<Incoming>, client: IpAddr) -> Self {
        let (mut head, body) = request.into_parts();
        let started = Instant::now();
        let protocol =
            headers::requested_upgrade(&head.headers).filter(|_| head.version == Version::HTTP_11);
        let leaves_http = protocol.is_some() || head.method == Method::CONNECT;
        let upgrade = head.extensions.remove::<OnUpgrade>().filter(|_| leaves_http);
        headers::remove_hop_by_hop(&mut head.headers);
        if let Some(protocol) = protocol {
            headers::set_upgrade(&mut head.headers, protocol);
        }
        if head.version == Version::HTTP_2 {
            headers::join_cookies(&mut head.headers);
        }
        let is_grpc = grpc::is_grpc(&head.headers);
        Self {
            upload: Upload::new(body, &head, started),
            target: head.uri.into_parts().path_and_query.unwrap_or(PathAndQuery::from_static("/")),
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

    /// The key for the `hash` balancer, and a sticky cookie if the caller is to get one.
    pub fn hash_key(&self, policy: &Policy) -> (Option<u64>, Option<HeaderValue>) {
        let Algorithm::Hash(part) = &policy.balancer else { return (None, None) };
        match (route::hash_key(part, &self.headers, &self.target, self.client), part) {
            (None, HashKey::Cookie { name, sticky: Some(sticky) }) => {
                route::new_cookie(name, *sticky).unzip()
            }
            (key, _) => (key, None),
        }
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
        headers.insert(header::HOST, endpoint.authority.clone());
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
            .authority(Authority::try_from(endpoint.authority.as_bytes())?)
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
