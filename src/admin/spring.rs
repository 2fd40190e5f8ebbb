//! The pages that Spring Cloud Sidecar served beside its proxy.

use std::pin::Pin;

use axum::{
    Router,
    body::Body,
    extract::{RawQuery, State},
    routing::get,
};
use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, Uri, header::CONTENT_TYPE};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::Sidecar;
use crate::{model::Status, proxy::Pages, rules::after_prefix};

/// Those that tell nothing of the fleet, and so may be shown to other hosts.
const PUBLIC: [&str; 5] = ["/ping", "/health", "/actuator/health", "/info", "/actuator/info"];

pub fn public_routes() -> Router<Sidecar> {
    PUBLIC.into_iter().fold(Router::new(), |routes, path| {
        let page = async move |State(sidecar): State<Sidecar>, RawQuery(query): RawQuery| {
            public(&sidecar, path, query.as_deref()).map(Body::from)
        };
        routes.route(path, get(page))
    })
}

fn public(sidecar: &Sidecar, path: &str, query: Option<&str>) -> Response<Bytes> {
    if path == "/ping" {
        return page(StatusCode::OK, "text/plain", "OK".into());
    }
    if path.ends_with("/info") {
        return json_page(StatusCode::OK, &sidecar.info);
    }
    let facts = sidecar.app_status.facts();
    // For a pod's readiness, which from then on is for the kubelet's own probe of the app to judge.
    let is_latched = query == Some("latched") && facts.has_been_up && !facts.is_taken_out();
    let (code, status) = match facts.effective() {
        _ if is_latched => (StatusCode::OK, Status::Up),
        Status::Up => (StatusCode::OK, Status::Up),
        Status::OutOfService => (StatusCode::SERVICE_UNAVAILABLE, Status::OutOfService),
        _ => (StatusCode::SERVICE_UNAVAILABLE, Status::Down),
    };
    json_page(code, &json!({"status": status}))
}

/// All of the pages, on the proxy's port.
pub struct SpringPages {
    pub sidecar: Sidecar,
    /// Spring's context path.
    pub under: String,
    pub has_hosts: bool,
}

impl SpringPages {
    fn page_at<'a>(&self, path: &'a str) -> Option<&'a str> {
        let path = after_prefix(path, &self.under)?;
        let path = path.strip_suffix('/').unwrap_or(path);
        let is_hosts = after_prefix(path, "/hosts").is_some_and(|rest| rest.rfind('/') <= Some(0));
        ((is_hosts && self.has_hosts) || PUBLIC.contains(&path)).then_some(path)
    }
}

impl Pages for SpringPages {
    fn has(&self, path: &str) -> bool {
        self.page_at(path).is_some()
    }

    fn answer<'a>(&'a self, uri: &'a Uri) -> Pin<Box<dyn Future<Output = Response<Bytes>> + 'a>> {
        Box::pin(async move {
            let path = self.page_at(uri.path()).unwrap_or_default();
            let Some(rest) = path.strip_prefix("/hosts") else {
                return public(&self.sidecar, path, uri.query());
            };
            let mut query = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
            let in_path = rest.get(1..).map(|name| percent_decode_str(name).decode_utf8_lossy());
            match in_path.or(query.find(|(key, _)| key == "appName").map(|(_, name)| name)) {
                Some(name) => json_page(StatusCode::OK, &self.sidecar.hosts(&name, false).await),
                None => {
                    let detail = "ask for /hosts/{service} or /hosts?appName={service}";
                    json_page(StatusCode::BAD_REQUEST, &json!({"status": 400, "detail": detail}))
                }
            }
        })
    }
}

/// `a.b=c` as `{"a": {"b": "c"}}`, as Spring shows `info.*`.
pub fn nested(pairs: &[(String, String)]) -> Value {
    let mut root = json!({});
    for (key, value) in pairs {
        let place = key.splitn(16, '.').fold(&mut root, |parent, name| {
            if !parent.is_object() {
                *parent = json!({});
            }
            &mut parent[name]
        });
        *place = json!(value);
    }
    root
}

fn json_page(code: StatusCode, value: &Value) -> Response<Bytes> {
    page(code, "application/json", value.to_string().into())
}

fn page(code: StatusCode, kind: &'static str, body: Bytes) -> Response<Bytes> {
    let mut response = Response::new(body);
    *response.status_mut() = code;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}
