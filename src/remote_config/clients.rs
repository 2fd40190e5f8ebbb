//! Sending a request to its server, and watching for its answer to change.

use std::{future::pending, sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::{config_server, documents};
use crate::{
    model::{Instances, ServiceName},
    net::WebUrl,
    registry::{Demand, Discover, Error, Versioned, consul, eureka, nacos},
    secrets::Secrets,
    spring::imports::{
        ConfigServerRequest, ConsulRequest, NacosRequest, PropertySource, Request, Servers,
    },
    tls::Trust,
};

const LISTING_TIME: Duration = Duration::from_secs(30);
/// A server that takes reads and refuses watches is then polled at this pace.
const AFTER_A_BROKEN_WATCH: Duration = Duration::from_secs(2);
/// Only an edit of the local files makes another.
const MAX_NACOS_CLIENTS: usize = 8;

/// What the flags say, for the requests that leave it open.
#[derive(Clone)]
pub struct Defaults {
    pub nacos: nacos::Access,
    pub nacos_namespace: String,
    pub consul: consul::Agent,
    /// For the servers that a request names itself.
    pub consul_trust: Trust,
    pub trust: Trust,
}

/// Where a Config Server is looked up.
#[derive(Clone)]
pub enum Registry {
    Eureka(eureka::Cluster),
    Nacos(nacos::Cluster),
    Consul(consul::Agent, consul::Scope),
}

/// Gives it when it is first needed.
type Open = Box<dyn Fn() -> Result<Registry, String> + Send + Sync>;
type NacosKey = (Vec<WebUrl>, [Option<String>; 3]);

pub struct Clients {
    defaults: Defaults,
    open_registry: Open,
    registry: Mutex<Option<Registry>>,
    /// The Config Servers that it last listed, until they all fail.
    discovered: Mutex<Vec<WebUrl>>,
    nacos: Mutex<Vec<(NacosKey, Arc<nacos::Configs>)>>,
}

/// A document that cannot be read has a version too, from which to wait for its repair.
pub struct Fetched {
    pub sources: Result<Vec<PropertySource>, String>,
    pub version: Option<String>,
}

impl Clients {
    pub fn new(defaults: Defaults, open_registry: Open) -> Self {
        let (registry, discovered, nacos) = Default::default();
        Self { defaults, open_registry, registry, discovered, nacos }
    }

    /// Names it for people, and ties the saved copy to it. It holds no credentials.
    pub fn describe(&self, request: &Request) -> String {
        let listed = |urls: &[WebUrl]| {
            let all = urls.iter().map(|url| url.to_string().trim_end_matches('/').to_owned());
            all.collect::<Vec<_>>().join(",")
        };
        match request {
            Request::ConfigServer(ConfigServerRequest {
                servers, name, profiles, labels, ..
            }) => {
                let servers = match servers {
                    Servers::Listed(urls) => listed(urls),
                    Servers::Discovered(service) => format!("lb://{service}"),
                };
                let path = format!("{name}/{profiles}/{}", labels.join(","));
                format!("configserver:{servers}/{}", path.trim_end_matches('/'))
            }
            Request::Nacos(request @ NacosRequest { group, data_id, .. }) => {
                let (servers, namespace) = self.nacos_place(request);
                format!("nacos:{}/{namespace}/{group}/{data_id}", listed(servers))
            }
            Request::Consul(request) => {
                format!("consul:{}/{}", listed(&[self.agent(request).url]), request.key)
            }
        }
    }

    /// `had_content` is whether its last good answer had any.
    pub async fn fetch(&self, request: &Request, had_content: bool) -> Fetched {
        let fetched = match request {
            Request::ConfigServer(request) => {
                return Fetched { sources: self.ask_config_server(request).await, version: None };
            }
            Request::Nacos(request) => self.ask_nacos(request).await,
            Request::Consul(request) => self.ask_consul(request, had_content).await,
        };
        fetched.unwrap_or_else(|Error(cause)| Fetched { sources: Err(cause), version: None })
    }

    /// Ends when it is time to fetch again, which it also is when the watch breaks.
    pub async fn until_changed(&self, request: &Request, version: &str) {
        let watched = match request {
            Request::ConfigServer(_) => pending().await,
            Request::Nacos(one) => {
                self.configs(one).until_changed(&one.data_id, &one.group, version).await
            }
            Request::Consul(one) => self.agent(one).until_keys_change(&one.key, version).await,
        };
        if watched.is_err() {
            tokio::time::sleep(AFTER_A_BROKEN_WATCH).await;
        }
    }

    async fn ask_config_server(
        &self,
        request: &ConfigServerRequest,
    ) -> Result<Vec<PropertySource>, String> {
        let service = match &request.servers {
            Servers::Discovered(service) => service,
            Servers::Listed(urls) => {
                let urls = urls.iter().map(|url| config_server::logged_in(request, url));
                return config_server::fetch(request, &urls.collect::<Vec<_>>()).await;
            }
        };
        let known = self.discovered.lock().clone();
        if !known.is_empty()
            && let Ok(sources) = config_server::fetch(request, &known).await
        {
            return Ok(sources);
        }
        let instances = self.instances(service).await?;
        let found = config_server::among(request, instances.iter().map(|one| &**one));
        self.discovered.lock().clone_from(&found);
        if found.is_empty() {
            return Err("the registry lists no instance of it that is UP".into());
        }
        config_server::fetch(request, &found).await
    }

    async fn instances(&self, service: &str) -> Result<Instances, String> {
        let name: ServiceName = service.parse().map_err(|error| format!("{error}"))?;
        let demand = Demand::new(0);
        demand.add([&name]);
        let known = self.registry.lock().clone();
        let registry = known.map_or_else(&self.open_registry, Ok)?;
        *self.registry.lock() = Some(registry.clone());
        let fetch = async {
            match registry {
                Registry::Eureka(cluster) => {
                    read(eureka::Discovery::new(cluster, Default::default()), &name).await
                }
                Registry::Nacos(cluster) => {
                    let options = nacos::WatchOptions { interval: LISTING_TIME, rank: 0 };
                    read(nacos::Watch::new(cluster, options, &demand), &name).await
                }
                Registry::Consul(agent, scope) => {
                    read(consul::Watch::new(agent, scope, &demand), &name).await
                }
            }
        };
        match tokio::time::timeout(LISTING_TIME, Box::pin(fetch)).await {
            Ok(read) => read.map_err(|error| format!("the registry fails: {error}")),
            Err(_) => Err("the registry lists nothing".into()),
        }
    }

    async fn ask_nacos(&self, request: &NacosRequest) -> Result<Fetched, Error> {
        let NacosRequest { data_id, group, format, .. } = request;
        let Versioned { content, version } = self.configs(request).read(data_id, group).await?;
        let sources = documents::of_text(&format!("nacos:{data_id}"), *format, content.into());
        Ok(Fetched { sources, version: Some(version) })
    }

    fn nacos_place<'a>(&'a self, request: &'a NacosRequest) -> (&'a [WebUrl], &'a str) {
        let namespace = request.namespace.as_ref().unwrap_or(&self.defaults.nacos_namespace);
        (
            if request.servers.is_empty() {
                &self.defaults.nacos.servers
            } else {
                &request.servers
            },
            if namespace.is_empty() { "public" } else { namespace },
        )
    }

    fn configs(&self, request: &NacosRequest) -> Arc<nacos::Configs> {
        let key = (
            request.servers.clone(),
            [&request.login, &request.key, &request.namespace].map(Clone::clone),
        );
        let mut all = self.nacos.lock();
        if let Some((_, configs)) = all.iter().find(|(known, _)| *known == key) {
            return Arc::clone(configs);
        }
        let (Defaults { trust, nacos: usual, .. }, (servers, namespace)) =
            (&self.defaults, self.nacos_place(request));
        let login = request.login.clone().or(request.servers.iter().find_map(WebUrl::login));
        let access = nacos::Access {
            servers: servers.iter().map(|url| url.trusting(trust)).collect(),
            login: login.map(Secrets::given).or(usual.login.clone()),
            key: request.key.clone().map(Secrets::given).or(usual.key.clone()),
            ..usual.clone()
        };
        let cluster = nacos::Cluster::new(access, namespace, "");
        let configs = Arc::new(nacos::Configs::new(cluster));
        all.insert(0, (key, Arc::clone(&configs)));
        all.truncate(MAX_NACOS_CLIENTS);
        configs
    }

    async fn ask_consul(
        &self,
        request: &ConsulRequest,
        had_content: bool,
    ) -> Result<Fetched, Error> {
        let ConsulRequest { key, format, .. } = request;
        let Versioned { content, version } = self.agent(request).read_keys(key).await?;
        let (consul::Entries { mut all, is_filtered }, name) = (content, format!("consul:{key}"));
        let sources = match format {
            _ if is_filtered && had_content && all.is_empty() => {
                Err("the token may no longer read its keys".into())
            }
            Some(format) => documents::of_text(&name, *format, all.pop().unwrap_or_default().1),
            None => documents::of_folder(&name, key, all),
        };
        Ok(Fetched { sources, version: Some(version) })
    }

    fn agent(&self, request: &ConsulRequest) -> consul::Agent {
        let Defaults { consul, consul_trust, .. } = &self.defaults;
        consul::Agent {
            url: request
                .agent
                .as_ref()
                .map_or(consul.url.clone(), |url| url.trusting(consul_trust)),
            token: request.token.clone().map(Secrets::given).or(consul.token.clone()),
        }
    }
}

async fn read(mut registry: impl Discover, service: &ServiceName) -> Result<Instances, Error> {
    loop {
        if let Some(listing) =
            registry.fetch().await?.filter(|one| !one.unread.contains_key(service))
        {
            return Ok(listing.directory.get(service).cloned().unwrap_or_default());
        }
    }
}
