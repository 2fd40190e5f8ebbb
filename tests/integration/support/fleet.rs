use super::*;

pub const PLAIN: &str = "--inbound-plain --inbound-listen 127.0.0.1:0";

/// Instances of `orders` whose sidecars take plain calls, all under the same rules.
pub struct Fleet {
    pub registry: Registry,
    rules: String,
}

impl Fleet {
    /// `keys` are those of the service.
    pub async fn start(keys: &str) -> Self {
        Self::with_rules(&format!("services: {{orders: {{{keys}}}}}")).await
    }

    pub async fn with_rules(rules: &str) -> Self {
        Self { registry: Registry::start().await, rules: rules.into() }
    }

    /// The flags of a sidecar for the app on `port`, but for its health checks and its stop.
    pub fn flags(&self, port: u16) -> String {
        let own = format!("--name orders --app-port {port} --advertise 127.0.0.1");
        format!("{PLAIN} {own} --fetch-interval 50ms {}", self.registry.flag())
    }

    pub async fn sidecar(&self, app: SocketAddr, flags: &str) -> Process {
        Process::with_rules(&format!("{} {flags}", self.flags(app.port())), &self.rules).await
    }

    /// A sidecar for each app, once all know of each other. They check their apps only at the start,
    /// unless their flags say otherwise, and so the registry goes on listing them.
    pub async fn join<const N: usize>(&self, apps: [(&App, &str); N]) -> [Process; N] {
        let mut sidecars = Vec::new();
        for (app, flags) in apps {
            let seldom =
                if flags.contains("--health-interval") { "" } else { "--health-interval 1h" };
            sidecars.push(self.sidecar(app.address, &format!("{seldom} {flags}")).await);
        }
        for sidecar in &sidecars {
            sidecar.until_listing(N).await;
        }
        sidecars.try_into().ok().unwrap()
    }

    /// A calling sidecar that has seen so many instances UP, and will hear of no change.
    pub async fn stale_caller(&self, instances: usize, flags: &str) -> Process {
        let flags = format!("{} --fetch-interval 1h {flags}", self.registry.flag());
        let caller = Process::with_rules(&flags, &self.rules).await;
        caller.until_listing(instances).await;
        caller
    }

    /// Lists an instance as UP, whatever becomes of it, with the metadata of `--inbound-plain`.
    pub async fn list_for_ever(&self, address: SocketAddr) {
        let mut record = instance("ORDERS", address);
        record["metadata"] = json!({"outrigger.inbound.plain": "true"});
        self.registry.register(&record).await;
    }
}

impl Process {
    pub fn inbound(&self) -> SocketAddr {
        self.address("inbound-listen")
    }

    /// A call to its inbound port, as from a caller without a sidecar.
    pub fn plain(&self, method: &str, path: &str) -> Call {
        Call::new(self.inbound(), method, path)
    }

    pub async fn until_listing(&self, instances: usize) {
        eventually!(self.admin("/hosts/orders").await.as_array().unwrap().len() == instances);
    }

    pub async fn handovers(&self, cause: &str) -> f64 {
        self.metric(&format!("inbound_handovers_total{{service=\"orders\",cause=\"{cause}\"}}"))
            .await
    }

    pub async fn inbound_calls(&self, outcome: &str) -> f64 {
        self.metric(&format!("inbound_requests_total{{service=\"orders\",outcome=\"{outcome}\"}}"))
            .await
    }
}

/// Closes an app's port and connections, as a kill does. No other test gets the port afterwards.
pub async fn kill(app: App) {
    let address = app.address;
    drop(app);
    eventually!(TcpStream::connect(address).await.is_err());
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address).unwrap();
    std::mem::forget(socket);
}
