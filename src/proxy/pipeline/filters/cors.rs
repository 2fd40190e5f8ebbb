//! Cross-origin requests. With a rule, the sidecar alone answers for them.

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header::*};

use crate::{
    proxy::call::{Call, Reply},
    route,
    rules::{Cors, PathForm},
};

pub struct Verdict<'a> {
    rule: &'a Cors,
    pub refuses: bool,
    /// Set if the request has one that the rule allows.
    origin: Option<HeaderValue>,
    /// The method and the headers that a preflight asks about.
    asked: Option<(HeaderValue, Option<HeaderValue>)>,
}

impl<'a> Verdict<'a> {
    /// `None` if the rule leaves the request alone.
    pub fn on(rule: &'a Cors, call: &Call) -> Option<Self> {
        let rule = for_path(rule, call);
        let get = |name| call.headers.get(name).cloned();
        let may_be_preflight = call.method == Method::OPTIONS && call.headers.contains_key(ORIGIN);
        let method = get(ACCESS_CONTROL_REQUEST_METHOD).filter(|_| may_be_preflight);
        let asked = method.map(|method| (method, get(ACCESS_CONTROL_REQUEST_HEADERS)));
        if rule.allow_origins.is_empty() && !(rule.is_strict && asked.is_some()) {
            return None;
        }
        let must_be_allowed =
            rule.is_strict && get(ORIGIN).is_some_and(|origin| !is_own(&origin, call));
        let is_listed = |origin: &HeaderValue| {
            let text = origin.to_str();
            text.is_ok_and(|text| rule.allow_origins.iter().any(|allowed| allowed.matches(text)))
        };
        let is_within_lists = || match &asked {
            Some((method, names)) => {
                covers(&rule.allow_methods, method.as_bytes())
                    && names
                        .as_ref()
                        .is_none_or(|names| covers(&rule.allow_headers, names.as_bytes()))
            }
            None => covers(&rule.allow_methods, call.method.as_str().as_bytes()),
        };
        let origin = get(ORIGIN).filter(|origin| {
            is_listed(origin) && (!rule.is_strict || (must_be_allowed && is_within_lists()))
        });
        let any =
            (rule.is_strict && rule.allows_any_origin).then_some(HeaderValue::from_static("*"));
        let refuses = must_be_allowed && origin.is_none();
        Some(Self { rule, refuses, origin: origin.map(|own| any.unwrap_or(own)), asked })
    }

    /// The answer, if the request is a preflight. The browser holds its request against the lists.
    pub fn preflight(&self) -> Option<Response<Reply>> {
        let (method, names) = self.asked.as_ref()?;
        let mut response = Response::new(Reply::default());
        *response.status_mut() = match self.origin {
            None => StatusCode::FORBIDDEN,
            // As Spring answers.
            Some(_) if self.rule.is_strict => StatusCode::OK,
            Some(_) => StatusCode::NO_CONTENT,
        };
        let headers = response.headers_mut();
        self.stamp(headers);
        let asked = "Access-Control-Request-Method, Access-Control-Request-Headers";
        headers.append(VARY, HeaderValue::from_static(asked));
        self.grant(
            headers,
            ACCESS_CONTROL_ALLOW_METHODS,
            self.rule.allow_methods.as_ref().or(Some(method)),
        );
        let listed = self.rule.allow_headers.as_ref().filter(|_| !self.rule.is_strict);
        self.grant(headers, ACCESS_CONTROL_ALLOW_HEADERS, listed.or(names.as_ref()));
        self.grant(
            headers,
            ACCESS_CONTROL_MAX_AGE,
            self.rule.max_age.map(|age| age.as_secs().into()).as_ref(),
        );
        Some(response)
    }

    pub fn stamp(&self, headers: &mut HeaderMap) {
        let credentials = self.rule.allow_credentials.then_some(HeaderValue::from_static("true"));
        self.grant(headers, ACCESS_CONTROL_ALLOW_ORIGIN, self.origin.as_ref());
        self.grant(headers, ACCESS_CONTROL_ALLOW_CREDENTIALS, credentials.as_ref());
        self.grant(headers, ACCESS_CONTROL_EXPOSE_HEADERS, self.rule.expose_headers.as_ref());
        headers.append(VARY, HeaderValue::from_static("Origin"));
    }

    /// Replaces whatever the instance said.
    fn grant(&self, headers: &mut HeaderMap, name: HeaderName, value: Option<&HeaderValue>) {
        match value.filter(|_| self.origin.is_some()) {
            Some(value) => headers.insert(name, value.clone()),
            None => headers.remove(name),
        };
    }
}

fn for_path<'a>(rule: &'a Cors, call: &Call) -> &'a Cors {
    if rule.paths.is_empty() {
        return rule;
    }
    let path = route::in_form(call.whole_path(), PathForm::Decoded);
    rule.paths.iter().find(|(pattern, _)| pattern.matches(&path)).map_or(rule, |(_, own)| own)
}

/// Whether every name in `asked` is in `allowed`, where no list allows all.
fn covers(allowed: &Option<HeaderValue>, asked: &[u8]) -> bool {
    fn names(list: &[u8]) -> impl Iterator<Item = &[u8]> {
        list.split(|byte| *byte == b',').map(<[u8]>::trim_ascii).filter(|name| !name.is_empty())
    }
    allowed.as_ref().is_none_or(|allowed| {
        names(asked).all(|name| names(allowed.as_bytes()).any(|own| own.eq_ignore_ascii_case(name)))
    })
}

/// A browser also sends `Origin` with a POST to the page's own host. It cannot forge what a proxy
/// in front says of that host without a preflight.
fn is_own(origin: &HeaderValue, call: &Call) -> bool {
    let forwarded = |name| call.headers.get(name)?.to_str().ok()?.split(',').next();
    let scheme = forwarded("x-forwarded-proto").unwrap_or("http");
    let host = forwarded("x-forwarded-host").unwrap_or(call.facts().addressed_to());
    let host = host.strip_suffix(if scheme == "https" { ":443" } else { ":80" }).unwrap_or(host);
    origin.as_bytes().eq_ignore_ascii_case(format!("{scheme}://{host}").as_bytes())
}
