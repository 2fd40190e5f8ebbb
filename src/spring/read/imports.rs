//! What passes between the reader of settings, which dials nobody, and whoever fetches for it.
//!
//! A reading uses the answers that there are, and reports what it would ask. Its caller fetches
//! what is new and reads again, until nothing is.

use std::{cell::RefCell, sync::Arc, time::Duration};

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::formats::{Format, Pair};
use crate::{document::Problem, net::WebUrl};

/// On the requests of one reading.
const MAX_REQUESTS: usize = 128;

pub struct Imports<'a> {
    /// From `--name`.
    pub(super) name: Option<String>,
    answer: &'a dyn Fn(&Request) -> Option<Answer>,
    pub report: RefCell<Report>,
}

#[derive(Default)]
pub struct Report {
    pub asked: Vec<Import>,
    /// Those that it was given.
    pub answers: Vec<Answer>,
    /// What could not be read, or not even be asked for.
    pub lacks: Vec<(Problem, Need)>,
    pub notes: Vec<Problem>,
    /// The keys under `info` whose values are a server's.
    pub withheld: Vec<Problem>,
}

#[derive(Clone)]
pub struct Import {
    pub request: Request,
    pub need: Need,
    /// Whether a change is to be noticed without being asked for.
    pub is_watched: bool,
}

/// How much a start depends on a source.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Need {
    Optional,
    /// A bootstrap file's source. The sidecar starts without it, as Spring does, but nobody has
    /// said that the app can.
    Bootstrap,
    Required,
    /// The settings themselves say so.
    FailFast(Retry),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retry {
    pub attempts: u32,
    pub first_wait: Duration,
    pub multiplier: f64,
    pub longest_wait: Duration,
}

/// A later one wins.
pub type Answer = Arc<[PropertySource]>;

/// One document of an answer. This is also its stored form.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PropertySource {
    /// It starts with the kind of its server, and holds no credentials.
    pub name: String,
    pub is_profile_specific: bool,
    pub pairs: Vec<Pair>,
}

#[derive(Clone, PartialEq)]
pub enum Request {
    ConfigServer(ConfigServerRequest),
    Nacos(NacosRequest),
    Consul(ConsulRequest),
}

#[derive(Clone, PartialEq)]
pub struct ConfigServerRequest {
    pub servers: Servers,
    pub name: String,
    /// Separated by commas.
    pub profiles: String,
    /// The first that the server has is used. An empty one is the server's default.
    pub labels: Vec<String>,
    /// Each beats the one in a URL.
    pub user: Option<String>,
    pub password: Option<String>,
    pub headers: HeaderMap,
    pub trust_store: Option<KeyStore>,
    pub key_store: Option<KeyStore>,
    pub timeout: Duration,
    /// Whether the next server is asked after any failure, or only if one cannot be reached.
    pub always_tries_next: bool,
}

#[derive(Clone, PartialEq)]
pub enum Servers {
    Listed(Vec<WebUrl>),
    /// The name of their service in the registry.
    Discovered(String),
}

#[derive(Clone, PartialEq)]
pub struct KeyStore {
    pub path: std::path::PathBuf,
    pub password: Option<String>,
}

/// What it leaves open, the flags for Nacos decide.
#[derive(Clone, PartialEq)]
pub struct NacosRequest {
    pub servers: Vec<WebUrl>,
    /// `USER:PASSWORD`.
    pub login: Option<String>,
    /// `ID:SECRET`.
    pub key: Option<String>,
    pub namespace: Option<String>,
    pub group: String,
    pub data_id: String,
    pub format: Format,
}

/// What it leaves open, the flags for Consul decide.
#[derive(Clone, PartialEq)]
pub struct ConsulRequest {
    pub agent: Option<WebUrl>,
    pub token: Option<String>,
    pub key: String,
    /// That of the key's value. Without one, `key` is a folder with a key for each setting.
    pub format: Option<Format>,
}

impl<'a> Imports<'a> {
    pub fn new(name: Option<String>, answer: &'a dyn Fn(&Request) -> Option<Answer>) -> Self {
        Self { name, answer, report: RefCell::default() }
    }

    /// The answer, if there is one yet.
    pub(super) fn ask(&self, import: Import) -> Result<Option<Answer>, Problem> {
        let answer = (self.answer)(&import.request);
        let Report { asked, answers, .. } = &mut *self.report.borrow_mut();
        match asked.iter().position(|one| one.request == import.request) {
            Some(at) if asked[at].need == Need::Optional => asked[at].need = import.need,
            Some(_) => {}
            None if asked.len() < MAX_REQUESTS => {
                asked.push(import);
                answers.extend(answer.clone());
            }
            None => {
                let cause = format!("more than {MAX_REQUESTS} remote documents are imported");
                return Err(Problem::new(cause));
            }
        }
        Ok(answer)
    }
}

impl Retry {
    /// The waits between the attempts.
    pub fn waits(self) -> impl Iterator<Item = Duration> {
        let next = move |wait: &Duration| {
            let longer = Duration::try_from_secs_f64(wait.as_secs_f64() * self.multiplier);
            Some(longer.unwrap_or(self.longest_wait).min(self.longest_wait))
        };
        std::iter::successors(Some(self.first_wait), next)
            .take(self.attempts.saturating_sub(1) as usize)
    }
}
