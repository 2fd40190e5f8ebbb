//! The pages that describe this one instance. A sibling's answer to them would mislead.

use http::Method;

use crate::{route::is_ambiguous, rules::after_prefix};

const GRPC_HEALTH: [&str; 2] = ["/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/Watch"];

pub struct OwnPages {
    pub health: Vec<String>,
    /// Each stands for all that is under it.
    pub prefixes: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Page {
    Health,
    Other,
}

impl OwnPages {
    /// `checked` is the path of callers' `health_check`. An app that is checked at `/` also serves
    /// its calls there, so that is no page.
    pub(super) fn find(&self, method: &Method, path: &str, checked: Option<&str>) -> Option<Page> {
        let is_read = matches!(*method, Method::GET | Method::HEAD);
        let is_under = |prefix: &String| prefix != "/" && after_prefix(path, prefix).is_some();
        let is_checked = checked == Some(path) || self.health.iter().any(|own| own == path);
        if path == "/" {
            None
        } else if (is_read && is_checked) || GRPC_HEALTH.contains(&path) {
            Some(Page::Health)
        } else {
            (self.prefixes.iter().any(is_under) && !is_ambiguous(path)).then_some(Page::Other)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Page::*, *};

    #[test]
    fn no_ordinary_call_passes_for_a_page() {
        let [health, prefixes] =
            [["/health", "/"], ["/actuator", "/"]].map(|all| all.map(String::from).into());
        let pages = OwnPages { health, prefixes };
        for (method, path, expected) in [
            (Method::GET, "/health", Some(Health)),
            (Method::HEAD, "/ping", Some(Health)),
            (Method::GET, "/actuator", Some(Other)),
            (Method::POST, "/actuator/loggers/root", Some(Other)),
            (Method::POST, "/grpc.health.v1.Health/Check", Some(Health)),
            (Method::POST, "/health", None),
            (Method::GET, "/health/records/7", None),
            (Method::GET, "/", None),
            (Method::GET, "/actuators", None),
            (Method::GET, "/actuator/..;/orders", None),
            (Method::GET, "/actuator/%2e%2e%2forders", None),
        ] {
            assert_eq!(pages.find(&method, path, Some("/ping")), expected, "{method} {path}");
        }
    }
}
