//! Which cross-origin requests are allowed.

use std::time::Duration;

use http::HeaderValue;

use super::{
    Pattern,
    check::{self, Checked},
};
use crate::{document::Problem, proto};

/// A list that is `None` is answered with whatever was asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct Cors {
    /// Empty where the rule is only there to be strict, or to hold `paths`.
    pub allow_origins: Vec<Pattern>,
    /// Whether `*` is among them.
    pub allows_any_origin: bool,
    pub allow_methods: Option<HeaderValue>,
    pub allow_headers: Option<HeaderValue>,
    pub expose_headers: Option<HeaderValue>,
    pub allow_credentials: bool,
    pub max_age: Option<Duration>,
    /// It holds for `paths` too.
    pub is_strict: bool,
    pub paths: Vec<(Pattern, Cors)>,
}

impl Cors {
    pub(super) fn compile(from: &proto::Cors) -> Checked<Option<Self>> {
        let is_empty =
            proto::Cors { emptied_lists: Vec::new(), ..from.clone() } == Default::default();
        if from.enabled == Some(false) || is_empty {
            return Ok(None);
        }
        if from.path.is_some() {
            return Err(Problem::at("path", "it belongs in an item of `paths`"));
        }
        if from.allow_origins.is_empty() && from.paths.is_empty() && !from.strict {
            return Err(Problem::new("it needs `allow_origins`"));
        }
        let paths = check::each("paths", &from.paths, |item| {
            if !item.paths.is_empty() || item.enabled.is_some() || item.strict {
                return Err(Problem::new(
                    "`paths`, `enabled` and `strict` belong in `cors` itself",
                ));
            }
            Ok((Pattern::ant(check::path("path", item.path())?)?, Self::lists(item, from.strict)?))
        })?;
        Ok(Some(Self { paths, ..Self::lists(from, from.strict)? }))
    }

    fn lists(from: &proto::Cors, is_strict: bool) -> Checked<Self> {
        let origin = |origin: &String| match origin.trim_end_matches('/') {
            "*" if from.allow_credentials => Err(Problem::new(
                "with `allow_credentials`, any site could act as your users; list the origins",
            )),
            "*" => Pattern::wildcard("*", "."),
            origin if origin.contains("://") => Pattern::wildcard(origin, "[a-z0-9.-]"),
            _ => Err(Problem::new("write it like https://app.example.com")),
        };
        let list = |key, names: &[String]| {
            check::each(key, names, |name| check::header_name("", name))?;
            let is_any = names.is_empty()
                || (key != "expose_headers" && names.iter().any(|name| name == "*"));
            Ok::<_, Problem>(HeaderValue::try_from(names.join(", ")).ok().filter(|_| !is_any))
        };
        let methods: Vec<_> =
            from.allow_methods.iter().map(|name| name.to_ascii_uppercase()).collect();
        let has_no_headers = from.allow_headers.is_empty()
            && check::is_given(&from.allow_headers, "allow_headers", &from.emptied_lists);
        Ok(Self {
            allow_origins: check::each("allow_origins", &from.allow_origins, origin)?,
            allows_any_origin: from.allow_origins.iter().any(|origin| origin == "*"),
            allow_methods: list("allow_methods", &methods)?,
            allow_headers: match is_strict && has_no_headers {
                true => Some(HeaderValue::from_static("")),
                false => list("allow_headers", &from.allow_headers)?,
            },
            expose_headers: list("expose_headers", &from.expose_headers)?,
            allow_credentials: from.allow_credentials,
            max_age: check::optional("max_age", from.max_age)?,
            is_strict,
            paths: Vec::new(),
        })
    }
}
