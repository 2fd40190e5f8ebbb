//! What a request to Eureka's REST API asks for.

use std::collections::BTreeMap;

use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, FromRequest, Request},
    handler::Handler,
    response::{IntoResponse, Response},
    routing::any,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts};
use percent_encoding::percent_decode_str;

use super::{
    listings::{Query, Wanted},
    store::Key,
};
use crate::{
    model::Status,
    registry::eureka::wire::{Format, Record},
};

const MAX_BODY_BYTES: usize = 64 << 10;

/// A status, and a text that says why.
pub type Rejection = (StatusCode, String);

pub enum Operation {
    List(Wanted),
    Find(Query, Format),
    Register(Box<Record>),
    /// Eureka looks for the instance before it judges the rest.
    Change(Key, Result<Change, Rejection>),
    /// Not Eureka's: which embedded registry this is.
    Identify,
}

pub enum Change {
    /// With the client's `lastDirtyTimestamp`.
    Renew(Option<u64>),
    Cancel,
    MergeMetadata(BTreeMap<String, String>),
    SetOverride(Status),
    /// With the status that is to remain.
    ClearOverride(Status),
}

/// The API under `/eureka` and `/eureka/v2`, for a `handler` that takes an [`Operation`].
pub fn routes<T: 'static, S>(handler: impl Handler<T, S>, state: S) -> Router
where
    S: Clone + Send + Sync + 'static,
{
    Router::new()
        .route("/eureka/{*rest}", any(handler))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(state)
}

impl<S: Send + Sync> FromRequest<S> for Operation {
    type Rejection = Response;

    async fn from_request(request: Request, state: &S) -> Result<Self, Response> {
        let (head, body) = request.into_parts();
        let body = Bytes::from_request(Request::from_parts(head.clone(), body), state).await;
        let body = body.map_err(IntoResponse::into_response)?;
        Self::parse(&head, &body).map_err(IntoResponse::into_response)
    }
}

impl Operation {
    /// Clients join URLs carelessly, so this matches on decoded segments, and empty ones do not count.
    fn parse(Parts { method, uri, headers, .. }: &Parts, body: &[u8]) -> Result<Self, Rejection> {
        let segments = uri.path().split('/').filter(|segment| !segment.is_empty()).skip(1);
        let segments: Vec<_> =
            segments.map(|segment| percent_decode_str(segment).decode_utf8_lossy()).collect();
        let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
        let path = segments.strip_prefix(&["v2"]).unwrap_or(&segments);
        let format = format_in(headers, header::ACCEPT, Format::Json).unwrap_or(Format::Xml);
        let not_found = (StatusCode::NOT_FOUND, String::new());
        Ok(match (method, path) {
            (&Method::GET | &Method::HEAD, ["apps"] | ["apps", "delta"]) => {
                let gzip = crate::net::accepts_gzip(headers);
                Self::List(Wanted { delta: path.len() == 2, format, gzip })
            }
            (&Method::GET, ["outrigger-id"]) => Self::Identify,
            (&Method::GET | &Method::HEAD, _) => Self::Find(query(path).ok_or(not_found)?, format),
            (&Method::POST, ["apps", app]) => {
                let record = registration(app, headers, body);
                Self::Register(record.map_err(|cause| (StatusCode::BAD_REQUEST, cause))?.into())
            }
            (_, ["apps", app, id, rest @ ..]) => {
                let pairs = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
                let change = change(method, rest, pairs.into_owned().collect());
                Self::Change((app.to_uppercase(), (*id).into()), change)
            }
            _ => return Err(not_found),
        })
    }
}

fn query(path: &[&str]) -> Option<Query> {
    Some(match *path {
        ["apps", app] => Query::App(app.to_uppercase()),
        ["apps", app, id] => Query::Instance(Some(app.to_uppercase()), id.into()),
        ["instances", id] => Query::Instance(None, id.into()),
        ["vips", name] => Query::Vip("vipAddress", name.into()),
        ["svips", name] => Query::Vip("secureVipAddress", name.into()),
        _ => return None,
    })
}

/// The causes are the real server's, for clients that compare them.
fn registration(app: &str, headers: &HeaderMap, body: &[u8]) -> Result<Record, String> {
    let record = format_in(headers, header::CONTENT_TYPE, Format::Xml)
        .unwrap_or(Format::Json)
        .read_instance(body)
        .map_err(|cause| format!("Cannot parse the request body: {cause}"))?;
    let required = [
        ("instanceId", record.id()),
        ("hostname", &record.host_name),
        ("ip address", &record.ip_addr),
        ("appName", &record.app),
        ("dataCenterInfo", record.data_center.unwrap_or_default()),
    ];
    if let Some((name, _)) = required.iter().find(|(_, value)| value.trim().is_empty()) {
        return Err(format!("Missing {name}"));
    }
    match app.to_uppercase() {
        app if app == record.app => Ok(record),
        app => Err(format!("Mismatched appName, expecting {app} but was {}", record.app)),
    }
}

fn change(
    method: &Method,
    rest: &[&str],
    query: BTreeMap<String, String>,
) -> Result<Change, Rejection> {
    Ok(match (method, rest, query.get("value").map(|name| Status::parse(name))) {
        (&Method::PUT, [], _) => {
            Change::Renew(query.get("lastDirtyTimestamp").and_then(|text| text.parse().ok()))
        }
        (&Method::DELETE, [], _) => Change::Cancel,
        (&Method::PUT, ["metadata"], _) => Change::MergeMetadata(query),
        (&Method::PUT, ["status"], Some(Some(status))) => Change::SetOverride(status),
        (&Method::DELETE, ["status"], status @ (None | Some(Some(_)))) => {
            Change::ClearOverride(status.flatten().unwrap_or(Status::Unknown))
        }
        (&Method::PUT | &Method::DELETE, ["status"], _) => {
            // 500, as the real server answers.
            let cause = "value must be UP, DOWN, STARTING, OUT_OF_SERVICE or UNKNOWN";
            return Err((StatusCode::INTERNAL_SERVER_ERROR, cause.into()));
        }
        _ => return Err((StatusCode::METHOD_NOT_ALLOWED, String::new())),
    })
}

/// `format`, if the header mentions it.
fn format_in(headers: &HeaderMap, name: HeaderName, format: Format) -> Option<Format> {
    let word = format.content_type().trim_start_matches("application/");
    let mut values = headers.get_all(name).into_iter().flat_map(HeaderValue::to_str);
    values.any(|value| value.to_ascii_lowercase().contains(word)).then_some(format)
}
