//! Cross-origin requests. With a rule, the sidecar alone answers for them.

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header::*};

use crate::{
    proxy::call::{Call, Reply},
    rules::Cors,
};

pub struct Verdict<'a> {
    rule: &'a Cors,
    /// Set if the request has one that the rule allows.
    origin: Option<HeaderValue>,
    /// The method and the headers that a preflight asks about.
    asked: Option<(HeaderValue, Option<HeaderValue>)>,
}

impl<'a> Verdict<'a> {
    pub fn on(rule: &'a Cors, call: &Call) -> Self {
        let get = |name| call.headers.get(name).cloned();
        let is_allowed = |origin: &HeaderValue| {
            origin
                .to_str()
                .is_ok_and(|text| rule.allow_origins.iter().any(|allowed| allowed.matches(text)))
        };
        let may_be_preflight = call.method == Method::OPTIONS && call.headers.contains_key(ORIGIN);
        let method = get(ACCESS_CONTROL_REQUEST_METHOD).filter(|_| may_be_preflight);
        Self {
            rule,
            origin: get(ORIGIN).filter(is_allowed),
            asked: method.map(|method| (method, get(ACCESS_CONTROL_REQUEST_HEADERS))),
        }
    }

    /// The answer, if the request is a preflight. The browser holds its request against the lists.
    pub fn preflight(&self) -> Option<Response<Reply>> {
        let (method, names) = self.asked.as_ref()?;
        let mut response = Response::new(Reply::default());
        *response.status_mut() =
            self.origin.as_ref().map_or(StatusCode::FORBIDDEN, |_| StatusCode::NO_CONTENT);
        let headers = response.headers_mut();
        self.stamp(headers);
        let asked = "Access-Control-Request-Method, Access-Control-Request-Headers";
        headers.append(VARY, HeaderValue::from_static(asked));
        self.grant(
            headers,
            ACCESS_CONTROL_ALLOW_METHODS,
            self.rule.allow_methods.as_ref().or(Some(method)),
        );
        self.grant(
            headers,
            ACCESS_CONTROL_ALLOW_HEADERS,
            self.rule.allow_headers.as_ref().or(names.as_ref()),
        );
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
