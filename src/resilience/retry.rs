//! Which failures a call may be sent again after, and how soon.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, Method, StatusCode, header::RETRY_AFTER};

use crate::{model::GrpcStatus, rules::Retry};

/// How an attempt went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// The instance has certainly not acted on the request.
    NotSent,
    /// The request went out and no answer came: a reset, or the per-try timeout.
    Unanswered,
    Status(StatusCode),
    Grpc(GrpcStatus),
}

pub fn is_idempotent(rule: &Retry, method: &Method) -> bool {
    match &rule.only_methods {
        Some(only) => only.contains(method),
        None => method.is_idempotent() || rule.methods.contains(method),
    }
}

pub fn may_repeat(rule: &Retry, method: &Method, setback: Setback) -> bool {
    match setback {
        Setback::NotSent => true,
        Setback::Unanswered => is_idempotent(rule, method),
        Setback::Status(status) => {
            let reads = matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS);
            let is_usual = matches!(status.as_u16(), 502..=504) || (status == 500 && reads);
            let is_listed = match &rule.only_statuses {
                Some(only) => only.contains(&status),
                None => is_usual || rule.statuses.contains(&status),
            };
            is_listed && is_idempotent(rule, method)
        }
        Setback::Grpc(status) => rule.grpc_statuses.contains(&status),
    }
}

/// The wait that a response asks for, in seconds or as a date.
pub fn retry_after(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    text.parse().map(Duration::from_secs).ok().or_else(|| {
        Some(httpdate::parse_http_date(text).ok()?.duration_since(now).unwrap_or_default())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::tests::policy;

    fn repeated(keys: &str, setback: Setback) -> String {
        let rule = policy(&format!("retry: {{{keys}}}")).retry;
        let methods = ["GET", "HEAD", "OPTIONS", "PUT", "DELETE", "POST", "PATCH"].into_iter();
        let allowed = methods.filter(|name| may_repeat(&rule, &name.parse().unwrap(), setback));
        allowed.collect::<Vec<_>>().join(" ")
    }

    fn status(code: u16) -> Setback {
        Setback::Status(StatusCode::from_u16(code).unwrap())
    }

    #[test]
    fn the_less_is_known_to_be_safe_the_fewer_methods_are_repeated() {
        assert_eq!(repeated("", Setback::NotSent), "GET HEAD OPTIONS PUT DELETE POST PATCH");
        for setback in [Setback::Unanswered, status(502), status(503), status(504)] {
            assert_eq!(repeated("", setback), "GET HEAD OPTIONS PUT DELETE");
        }
        assert_eq!(repeated("", status(500)), "GET HEAD OPTIONS");
        for setback in [status(404), status(429), status(501), Setback::Grpc(GrpcStatus(14))] {
            assert_eq!(repeated("", setback), "");
        }
    }

    #[test]
    fn a_rule_adds_methods_and_statuses() {
        assert_eq!(repeated("methods: [POST]", status(503)), "GET HEAD OPTIONS PUT DELETE POST");
        assert_eq!(repeated("statuses: [429]", status(429)), "GET HEAD OPTIONS PUT DELETE");
        let unavailable = Setback::Grpc(GrpcStatus(14));
        assert!(repeated("grpc_statuses: [UNAVAILABLE]", unavailable).contains("POST"));
    }

    #[test]
    fn a_rule_replaces_methods_and_statuses_but_an_unsent_call_still_goes_on() {
        let only = "only_methods: [GET, POST], only_statuses: [500]";
        assert_eq!(repeated(only, status(500)), "GET POST");
        assert_eq!(repeated(only, Setback::Unanswered), "GET POST");
        assert_eq!(repeated(only, status(503)), "");
        assert_eq!(repeated("only_statuses: []", status(503)), "");
        assert_eq!(repeated("only_methods: []", Setback::Unanswered), "");
        assert_eq!(repeated("only_methods: []", Setback::NotSent), repeated("", Setback::NotSent));
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = httpdate::parse_http_date("Mon, 21 Dec 2026 10:00:00 GMT").unwrap();
        let wait = |text: &str| {
            let headers = HeaderMap::from_iter([(RETRY_AFTER, text.parse().unwrap())]);
            retry_after(&headers, now).map(|wait| wait.as_secs())
        };
        assert_eq!(wait("3"), Some(3));
        assert_eq!(wait("Mon, 21 Dec 2026 10:01:00 GMT"), Some(60));
        assert_eq!(wait("Mon, 21 Dec 2026 09:00:00 GMT"), Some(0));
        assert_eq!(wait("soon"), None);
    }
}
