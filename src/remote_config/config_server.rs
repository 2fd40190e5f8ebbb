//! Spring Cloud Config's HTTP API.

use http::{HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::documents;
use crate::{
    model::{Instance, Status},
    net::{Dial, Fetch, Secure, WebUrl, basic_authorization},
    spring::imports::{ConfigServerRequest, KeyStore, PropertySource},
    tls::{Identity, Store, Trust},
};

const MAX_BYTES: usize = 8 << 20;
const MAX_SERVERS: usize = 8;
const IN_PATH: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b',').remove(b'(').remove(b')');
/// Spring Security's, for a password that comes without one.
const USUAL_USER: &str = "user";

enum Refusal {
    Unreachable(String),
    NoSuchLabel,
    Other(String),
}

/// Asks for each label in turn, and for each label each server.
pub async fn fetch(
    request: &ConfigServerRequest,
    servers: &[WebUrl],
) -> Result<Vec<PropertySource>, String> {
    let (trust, mut causes) = (trust(request).map_err(|problem| problem.to_string())?, Vec::new());
    for label in &request.labels {
        // Any other failure must not lead to the settings of another label.
        let mut is_unknown = false;
        let mut has_failed = false;
        causes.clear();
        for server in servers {
            let refusal = match ask(request, &server.trusting(&trust), label).await {
                Ok(sources) => return Ok(sources),
                Err(refusal) => refusal,
            };
            let goes_on = request.always_tries_next || matches!(refusal, Refusal::Unreachable(_));
            is_unknown |= matches!(refusal, Refusal::NoSuchLabel);
            has_failed |= matches!(refusal, Refusal::Other(_));
            let cause = match refusal {
                Refusal::Unreachable(cause) | Refusal::Other(cause) => cause,
                Refusal::NoSuchLabel => {
                    "it answered 404 Not Found; check the label and the path".into()
                }
            };
            causes.push(if servers.len() > 1 { format!("{server}: {cause}") } else { cause });
            if !goes_on {
                break;
            }
        }
        if has_failed || !is_unknown {
            break;
        }
    }
    Err(causes.join("; "))
}

async fn ask(
    request: &ConfigServerRequest,
    server: &WebUrl,
    label: &str,
) -> Result<Vec<PropertySource>, Refusal> {
    let mut path =
        server.path.split('?').next().unwrap_or_default().trim_end_matches('/').to_owned();
    for part in
        [&request.name, &request.profiles, label].into_iter().filter(|part| !part.is_empty())
    {
        path += &format!("/{}", utf8_percent_encode(&part.replace('/', "(_)"), IN_PATH));
    }
    let url = WebUrl { path, ..server.clone() };
    let headers = request.headers.clone();
    let reply = Fetch { headers, ..Fetch::get(&url, request.timeout, MAX_BYTES) }.send().await;
    let reply = reply.map_err(|error| Refusal::Unreachable(error.to_string()))?;
    let advice = match reply.status {
        StatusCode::OK => {
            let body = reply.body.map_err(|error| error.to_string()).and_then(|body| body.to_vec());
            let sources = body.and_then(|body| documents::of_environment(&body, &request.profiles));
            return sources.map_err(Refusal::Other);
        }
        StatusCode::NOT_FOUND => return Err(Refusal::NoSuchLabel),
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
            "; check spring.cloud.config.username and .password"
        }
        status if status.is_redirection() => "; name the server that it redirects to",
        _ => "",
    };
    Err(Refusal::Other(format!("it answered {}{advice}", reply.status)))
}

/// The stores are read for each fetch, so a renewed certificate needs no restart.
fn trust(request: &ConfigServerRequest) -> Result<Trust, crate::document::Problem> {
    let store = |KeyStore { path, password }: &KeyStore| Store::new(path, password.as_deref());
    let own = request.key_store.as_ref().map(|own| Identity::load(store(own), None)).transpose()?;
    Trust::new(request.trust_store.as_ref().map(store).as_ref(), own)
}

/// `server` with the request's user and password, where it has them.
pub fn logged_in(request: &ConfigServerRequest, server: &WebUrl) -> WebUrl {
    let in_url = server.login();
    let (user, password) = in_url.as_deref().and_then(|login| login.split_once(':')).unzip();
    let (user, password) =
        (request.user.as_deref().or(user), request.password.as_deref().or(password));
    WebUrl { authorization: password.and_then(|password| basic(user, password)), ..server.clone() }
}

fn basic(user: Option<&str>, password: &str) -> Option<HeaderValue> {
    basic_authorization(format!("{}:{password}", user.unwrap_or(USUAL_USER)).as_bytes()).ok()
}

/// Some of the instances that are UP, in an order that spreads a fleet over them. Their metadata
/// may give a `configPath`, a `user` and a `password`.
pub fn among<'a>(
    request: &ConfigServerRequest,
    instances: impl Iterator<Item = &'a Instance>,
) -> Vec<WebUrl> {
    let url = |instance: &Instance| {
        let told = |key| instance.metadata.get(key);
        let tls = instance.secure.then(Secure::default);
        let dial = Dial { address: instance.address.clone(), fallback_ip: instance.ip, tls };
        let path = format!("/{}", told("configPath").unwrap_or_default().trim_matches('/'));
        let url = logged_in(request, &WebUrl { dial, path, authorization: None });
        let authorization = told("password").and_then(|password| basic(told("user"), password));
        WebUrl { authorization: authorization.or(url.authorization), ..url }
    };
    let mut all: Vec<_> = instances.filter(|one| one.status == Status::Up).map(url).collect();
    fastrand::shuffle(&mut all);
    all.truncate(MAX_SERVERS);
    all
}
