use super::*;

/// Timings that keep a test with a registry short.
pub const QUICK: &str =
    "--fetch-interval 50ms --health-interval 50ms --heartbeat-interval 4s --drain 0";

/// A control plane, seen as the Eureka server that it embeds.
pub struct Registry {
    pub process: Process,
    api: Eureka,
}

impl Registry {
    pub async fn start() -> Self {
        Self::of(Process::control("", "{}").await)
    }

    pub fn of(process: Process) -> Self {
        Self { api: Eureka { address: process.address("http-listen") }, process }
    }

    pub fn flag(&self) -> String {
        eureka_flag(self.address)
    }
}

impl std::ops::Deref for Registry {
    type Target = Eureka;

    fn deref(&self) -> &Eureka {
        &self.api
    }
}

/// A client of Eureka's API at an address.
pub struct Eureka {
    pub address: SocketAddr,
}

impl Eureka {
    pub fn call(&self, method: &str, path: &str) -> Call {
        Call::new(self.address, method, &format!("/eureka{path}"))
            .header("accept", "application/json")
    }

    pub async fn register(&self, instance: &Value) {
        let got = self.try_register(instance).await;
        assert_eq!(got.status, 204, "{got:?}");
    }

    pub async fn try_register(&self, instance: &Value) -> Got {
        let call = self.call("POST", &format!("/apps/{}", instance["app"].as_str().unwrap()));
        let call = call.header("content-type", "application/json");
        call.body(json!({"instance": instance}).to_string()).send().await
    }

    /// The first instance of an app; null if it has none.
    pub async fn first(&self, app: &str) -> Value {
        match self.call("GET", &format!("/apps/{app}")).send().await {
            got if got.status == 404 => Value::Null,
            got => got.json()["application"]["instance"][0].clone(),
        }
    }
}

pub fn eureka_flag(address: SocketAddr) -> String {
    format!("--eureka http://{address}/eureka")
}

/// The flags that register `app` as `name`.
pub fn as_service(name: &str, app: &App) -> String {
    format!("--name {name} --app-port {} --advertise 127.0.0.1", app.address.port())
}

/// An instance in Eureka's JSON, whose id is its port.
pub fn instance(app: &str, address: SocketAddr) -> Value {
    json!({
        "instanceId": address.port().to_string(),
        "app": app,
        "vipAddress": app.to_lowercase(),
        "hostName": "127.0.0.1",
        "ipAddr": "127.0.0.1",
        "status": "UP",
        "port": {"$": address.port(), "@enabled": "true"},
        "dataCenterInfo": {"name": "MyOwn"},
    })
}
