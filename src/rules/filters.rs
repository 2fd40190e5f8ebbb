//! The keys that change a call or its response.

use std::time::Duration;

use http::{HeaderName, HeaderValue, StatusCode, header};

use super::{
    Pattern,
    check::{self, Checked, section, within},
    resilience::status,
};
use crate::{
    document::Problem,
    model::{Metadata, ServiceName},
    proto,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Filters {
    pub rewrite: Rewrite,
    pub request_headers: HeaderEdits,
    pub response_headers: HeaderEdits,
    pub forwarded_headers: bool,
    pub rewrite_redirects: bool,
    pub cors: Option<Cors>,
    pub gzip: Option<Gzip>,
    pub mirror: Option<Mirror>,
    pub fault: Injection,
}

impl Filters {
    /// `None` when no filter is on, which is all that most calls need to know.
    pub(super) fn compile(from: &proto::Service) -> Checked<Option<Box<Self>>> {
        let filters = Self {
            rewrite: section("rewrite", &from.rewrite, Rewrite::compile)?,
            request_headers: section(
                "request_headers",
                &from.request_headers,
                HeaderEdits::compile,
            )?,
            response_headers: section(
                "response_headers",
                &from.response_headers,
                HeaderEdits::compile,
            )?,
            forwarded_headers: from.forwarded_headers(),
            rewrite_redirects: from.rewrite_redirects(),
            cors: section("cors", &from.cors, Cors::compile)?,
            gzip: section("gzip", &from.gzip, Gzip::compile)?,
            mirror: section("mirror", &from.mirror, Mirror::compile)?,
            fault: section("fault", &from.fault, Injection::compile)?,
        };
        Ok((filters != Self::default()).then(|| filters.into()))
    }
}

/// A prefix has no slash at its end, and is empty when there is none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rewrite {
    pub strip_prefix: String,
    pub replace: Option<(Pattern, String)>,
    pub add_prefix: String,
}

impl Rewrite {
    fn compile(from: &proto::Rewrite) -> Checked<Self> {
        let prefix = |key, text: &Option<String>| {
            let text = text.as_deref().map(|text| check::path(key, text)).transpose()?;
            Ok(text.unwrap_or_default().trim_end_matches('/').to_owned())
        };
        let regex = check::if_given("regex", &from.regex, |regex| Pattern::anywhere(regex))?;
        if regex.is_some() != from.to.is_some() {
            return Err(Problem::new("`regex` and `to` go together"));
        }
        if from.to().contains(|c: char| !c.is_ascii_graphic() || "?#".contains(c)) {
            return Err(Problem::at("to", "it must be a path, percent-encoded, without a query"));
        }
        Ok(Self {
            strip_prefix: prefix("strip_prefix", &from.strip_prefix)?,
            replace: regex.zip(from.to.clone()),
            add_prefix: prefix("add_prefix", &from.add_prefix)?,
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HeaderEdits {
    pub remove: Vec<HeaderName>,
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub add: Vec<(HeaderName, HeaderValue)>,
}

impl HeaderEdits {
    fn compile(from: &proto::HeaderEdits) -> Checked<Self> {
        let edits = Self {
            remove: check::each("remove", &from.remove, |name| check::editable_header(name))?,
            set: check::headers("set", &from.set)?,
            add: check::headers("add", &from.add)?,
        };
        if edits
            .remove
            .iter()
            .chain(edits.add.iter().map(|(name, _)| name))
            .any(|name| name == header::HOST)
        {
            return Err(Problem::new("Host can only be `set`"));
        }
        Ok(edits)
    }
}

/// A list that is `None` is answered with whatever was asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct Cors {
    pub allow_origins: Vec<Pattern>,
    pub allow_methods: Option<HeaderValue>,
    pub allow_headers: Option<HeaderValue>,
    pub expose_headers: Option<HeaderValue>,
    pub allow_credentials: bool,
    pub max_age: Option<Duration>,
}

impl Cors {
    fn compile(from: &proto::Cors) -> Checked<Option<Self>> {
        if from.enabled == Some(false) || *from == proto::Cors::default() {
            return Ok(None);
        }
        if from.allow_origins.is_empty() {
            return Err(Problem::new("it needs `allow_origins`"));
        }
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
        Ok(Some(Self {
            allow_origins: check::each("allow_origins", &from.allow_origins, origin)?,
            allow_methods: list("allow_methods", &methods)?,
            allow_headers: list("allow_headers", &from.allow_headers)?,
            expose_headers: list("expose_headers", &from.expose_headers)?,
            allow_credentials: from.allow_credentials,
            max_age: check::optional("max_age", from.max_age)?,
        }))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Gzip {
    pub min_bytes: u64,
    pub types: Vec<Pattern>,
}

impl Gzip {
    fn compile(from: &proto::Gzip) -> Checked<Option<Self>> {
        if !from.enabled() {
            return Ok(None);
        }
        let types = check::each("types", &from.types, |kind| Pattern::wildcard(kind, "."))?;
        Ok(Some(Self { min_bytes: from.min_bytes().into(), types }))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mirror {
    pub service: Option<ServiceName>,
    pub subset: Metadata,
    pub chance: f64,
}

impl Mirror {
    fn compile(from: &proto::Mirror) -> Checked<Option<Self>> {
        if from.enabled == Some(false) || *from == proto::Mirror::default() {
            return Ok(None);
        }
        if from.service.is_none() && from.subset.is_empty() {
            return Err(Problem::new("it needs a `service` or a `subset`"));
        }
        Ok(Some(Self {
            service: check::if_given("service", &from.service, |name| {
                name.parse().map_err(Problem::new)
            })?,
            subset: from.subset.iter().map(|(key, value)| (&**key, &**value)).collect(),
            chance: chance("percent", from.percent)?,
        }))
    }
}

/// Each with its chance.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Injection {
    pub delay: Option<(Duration, f64)>,
    pub status: Option<(StatusCode, f64)>,
}

impl Injection {
    fn compile(from: &proto::Fault) -> Checked<Self> {
        if from.enabled == Some(false) || *from == proto::Fault::default() {
            return Ok(Self::default());
        }
        if from.delay.is_none() && from.status.is_none() {
            return Err(Problem::new("it needs a `delay` or a `status`"));
        }
        let status = check::if_given("status", &from.status, |code| status("", *code, 400))?;
        Ok(Self {
            delay: check::optional("delay", from.delay)?
                .zip(Some(chance("delay_percent", from.delay_percent)?)),
            status: status.zip(Some(chance("status_percent", from.status_percent)?)),
        })
    }
}

fn chance(key: &str, percent: Option<f64>) -> Checked<f64> {
    Ok(within(key, percent.unwrap_or(100.0), 0.0..=100.0)? / 100.0)
}
