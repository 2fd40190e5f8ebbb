//! What routes and selectors ask of a call.

use std::net::IpAddr;

use http::{HeaderName, Method};
use ipnet::IpNet;

use super::{
    Pattern, TimeWindow,
    check::{self, Checked},
};
use crate::{document::Problem, model::ServiceName, proto};

/// An empty list asks nothing.
#[derive(Debug)]
pub struct Match {
    pub path: Option<Text>,
    pub path_form: PathForm,
    pub methods: Vec<Method>,
    pub host: Option<Text>,
    pub headers: Vec<(HeaderName, Text)>,
    pub query: Vec<(String, Text)>,
    pub cookies: Vec<(String, Text)>,
    pub client_cidrs: Vec<IpNet>,
    pub callers: Vec<ServiceName>,
    pub time: Option<TimeWindow>,
}

/// The spelling of a request's path that a rule is tried on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PathForm {
    Raw,
    Decoded,
    Normalized,
}

impl PathForm {
    pub(super) fn compile(from: Option<i32>) -> Checked<Self> {
        Ok(match check::enum_value("path_form", from)? {
            proto::Form::Unspecified | proto::Form::Raw => Self::Raw,
            proto::Form::Decoded => Self::Decoded,
            proto::Form::Normalized => Self::Normalized,
        })
    }
}

#[derive(Debug)]
pub enum Text {
    Exact(String),
    Prefix(String),
    Pattern(Pattern),
    Present(bool),
}

impl Match {
    pub(super) fn compile(from: &proto::Match) -> Checked<Self> {
        let path = check::if_given("path", &from.path, Text::compile)?;
        if let Some(Text::Exact(text) | Text::Prefix(text)) = &path {
            check::path("path", text)?;
            if text.contains('*') {
                return Err(Problem::at(
                    "path",
                    format_args!("for wildcards, write {{pattern: {text:?}}}"),
                ));
            }
        }
        let mut host = check::if_given("host", &from.host, Text::compile)?;
        if let Some(Text::Exact(text) | Text::Prefix(text)) = &mut host {
            text.make_ascii_lowercase();
        }
        let named = |name: &str, text: &proto::Text| Ok((name.to_owned(), Text::compile(text)?));
        Ok(Self {
            path,
            path_form: PathForm::compile(from.path_form)?,
            methods: check::methods("methods", &from.methods)?,
            host,
            headers: check::entries("headers", &from.headers, |name, text| {
                Ok((check::header_name("", name)?, Text::compile(text)?))
            })?,
            query: check::entries("query", &from.query, named)?,
            cookies: check::entries("cookies", &from.cookies, named)?,
            client_cidrs: check::each("client_cidrs", &from.client_cidrs, |text| {
                let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
                network.map_err(|_| {
                    Problem::new(format_args!("{text:?} is no network, such as 10.0.0.0/8"))
                })
            })?,
            callers: check::each("callers", &from.callers, |name| {
                name.parse().map_err(Problem::new)
            })?,
            time: check::if_given("time", &from.time, TimeWindow::compile)?,
        })
    }
}

impl Text {
    fn compile(from: &proto::Text) -> Checked<Self> {
        use proto::text::Test;
        Ok(match &from.test {
            Some(Test::Exact(text)) => Self::Exact(text.clone()),
            Some(Test::Prefix(text)) => Self::Prefix(text.clone()),
            Some(Test::Pattern(text)) => Self::Pattern(Pattern::ant(text)?),
            Some(Test::Regex(text)) => Self::Pattern(Pattern::whole(text)?),
            Some(Test::Present(present)) => Self::Present(*present),
            None => return Err(Problem::new("give a value, or prefix, pattern, regex or present")),
        })
    }
}

/// Narrows a call to the instances whose metadata has the value of one of its headers.
#[derive(Clone, Debug, PartialEq)]
pub struct Selector {
    pub header: HeaderName,
    pub metadata: String,
    pub strict: bool,
}

impl Selector {
    pub(super) fn compile(from: &proto::Selector) -> Checked<Self> {
        let header = check::header_name("header", &from.header)?;
        let metadata = from.metadata.clone().unwrap_or_else(|| header.to_string());
        Ok(Self { header, metadata, strict: from.strict })
    }
}
