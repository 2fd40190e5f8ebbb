//! Eureka's REST operations.

use std::{collections::BTreeMap, time::Instant};

use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, State},
    response::{IntoResponse, Response},
    routing::any,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header};
use percent_encoding::percent_decode_str;

use super::{
    EmbeddedRegistry,
    listings::Wanted,
    store::{Refusal, Store},
};
use crate::{
    model::Status,
    registry::eureka::wire::{self, Format, Record},
};

const MAX_BODY_BYTES: usize = 64 << 10;

impl EmbeddedRegistry {
    /// The API, under `/eureka` and `/eureka/v2`.
    pub fn routes(&self) -> Router {
        Router::new()
            .route("/eureka/{*rest}", any(handle))
            .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
            .with_state(self.clone())
    }
}

/// Clients join URLs carelessly, so this matches on decoded segments, and empty ones do not count.
async fn handle(
    State(registry): State<EmbeddedRegistry>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let segments = uri.path().split('/').filter(|segment| !segment.is_empty()).skip(1);
    let segments: Vec<_> = segments.map(|s| percent_decode_str(s).decode_utf8_lossy()).collect();
    let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    let path = segments.strip_prefix(&["v2"]).unwrap_or(&segments);
    let query = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let format =
        if mentions(&headers, header::ACCEPT, "json") { Format::Json } else { Format::Xml };

    let mut store = registry.0.store.lock();
    match (method, path) {
        (Method::GET | Method::HEAD, ["apps"] | ["apps", "delta"]) => {
            let gzip = crate::net::accepts_gzip(&headers);
            let wanted = Wanted { delta: path.len() == 2, format, gzip };
            match registry.0.listings.lock().get(wanted, &store, Instant::now()) {
                Ok(bytes) if gzip => {
                    ([(header::CONTENT_ENCODING, "gzip")], document(format, bytes)).into_response()
                }
                Ok(bytes) => document(format, bytes),
                Err(error) => {
                    (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response()
                }
            }
        }
        (Method::GET, ["outrigger-id"]) => registry.id().into_response(),
        (Method::GET | Method::HEAD, _) => match read(&store, path, format) {
            Some(text) => document(format, text.into()),
            None => StatusCode::NOT_FOUND.into_response(),
        },
        (Method::POST, ["apps", app]) => match registration(app, &headers, &body) {
            Ok(record) => answer(store.register(record, Instant::now()), StatusCode::NO_CONTENT),
            Err(cause) => (StatusCode::BAD_REQUEST, cause).into_response(),
        },
        (method, ["apps", app, id, rest @ ..]) => {
            change(&mut store, &method, (app, id), rest, query.into_owned().collect())
        }
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}

fn read(store: &Store, path: &[&str], format: Format) -> Option<String> {
    let by_vip = |key, name: &str| {
        let records: Vec<_> =
            store.records().filter(|r| r.vips(key).any(|vip| vip == name)).collect();
        format.applications(-1, &wire::hash(records.iter().map(|record| record.status)), &records)
    };
    match path {
        ["apps", app] => {
            let app = app.to_uppercase();
            let records: Vec<_> = store.records().filter(|record| record.app == app).collect();
            (!records.is_empty()).then(|| format.application(&records))
        }
        ["apps", app, id] => {
            store.get(&(app.to_uppercase(), (*id).into())).map(|record| format.instance(record))
        }
        ["instances", id] => store.records().find(|r| r.id() == *id).map(|r| format.instance(r)),
        ["vips", name] => Some(by_vip("vipAddress", name)),
        ["svips", name] => Some(by_vip("secureVipAddress", name)),
        _ => None,
    }
}

/// The causes are the real server's, for clients that compare them.
fn registration(app: &str, headers: &HeaderMap, body: &[u8]) -> Result<Record, String> {
    let is_xml = mentions(headers, header::CONTENT_TYPE, "xml");
    let record = if is_xml { Format::Xml } else { Format::Json }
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
    store: &mut Store,
    method: &Method,
    (app, id): (&str, &str),
    rest: &[&str],
    query: BTreeMap<String, String>,
) -> Response {
    let (key, now) = (&(app.to_uppercase(), id.to_owned()), Instant::now());
    let status = query.get("value").map(|name| Status::parse(name));
    let result = match (method, rest, status) {
        _ if store.get(key).is_none() => Err(Refusal::NotFound),
        (&Method::PUT, [], _) => {
            let dirty = query.get("lastDirtyTimestamp").and_then(|text| text.parse().ok());
            store.renew(key, dirty, now)
        }
        (&Method::DELETE, [], _) => store.cancel(key, now),
        (&Method::PUT, ["metadata"], _) => store.merge_metadata(key, query, now),
        (&Method::PUT, ["status"], Some(Some(status))) => store.set_override(key, status, now),
        (&Method::DELETE, ["status"], None | Some(Some(_))) => {
            store.clear_override(key, status.flatten().unwrap_or(Status::Unknown), now)
        }
        (&Method::PUT | &Method::DELETE, ["status"], _) => {
            // 500, as the real server answers.
            let cause = "value must be UP, DOWN, STARTING, OUT_OF_SERVICE or UNKNOWN";
            return (StatusCode::INTERNAL_SERVER_ERROR, cause).into_response();
        }
        _ => return StatusCode::METHOD_NOT_ALLOWED.into_response(),
    };
    answer(result, StatusCode::OK)
}

fn answer(result: Result<(), Refusal>, success: StatusCode) -> Response {
    match result {
        Ok(()) => success.into_response(),
        Err(Refusal::NotFound) => StatusCode::NOT_FOUND.into_response(),
        Err(Refusal::TooLarge(cause)) => (StatusCode::PAYLOAD_TOO_LARGE, cause).into_response(),
    }
}

fn document(format: Format, bytes: Bytes) -> Response {
    ([(header::CONTENT_TYPE, HeaderValue::from_static(format.content_type()))], bytes)
        .into_response()
}

fn mentions(headers: &HeaderMap, name: HeaderName, word: &str) -> bool {
    let mut values = headers.get_all(name).into_iter().flat_map(HeaderValue::to_str);
    values.any(|value| value.to_ascii_lowercase().contains(word))
}
