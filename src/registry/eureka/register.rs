//! Registering one instance.

use http::{Method, StatusCode};
use serde_json::json;

use super::{
    app_path, instance_path,
    servers::{Call, Servers},
    wire::{Lease, Port, Record},
};
use crate::{
    model::{Status, unix_millis},
    net::WebUrl,
    registry::{Error, Register, Registration},
};

/// A lease lasts this many heartbeats, as with Eureka's own defaults.
const HEARTBEATS_PER_LEASE: u32 = 3;

pub struct Registrar {
    servers: Servers,
    record: Record,
    app_path: String,
    instance_path: String,
}

impl Registrar {
    pub fn new(urls: Vec<WebUrl>, app: &Registration) -> Self {
        let interval = app.heartbeat_interval.as_secs_f64().ceil() as u32;
        let name = app.service.as_str();
        let mut record = Record {
            instance_id: Some(app.id.clone()),
            app: name.to_uppercase(),
            host_name: app.address.host().into(),
            ip_addr: app.ip.to_string(),
            port: Port { number: app.address.port(), enabled: true },
            secure_port: Port { number: 443, enabled: false },
            lease: Lease::new(interval, interval.saturating_mul(HEARTBEATS_PER_LEASE)),
            metadata: app.metadata.iter().map(|(key, value)| (key.into(), value.into())).collect(),
            ..Record::default()
        };
        // Spring's clients search the VIP and nothing else.
        record.texts.insert("vipAddress", name.into());
        record.texts.insert("secureVipAddress", name.into());
        record.texts.insert("homePageUrl", format!("http://{}/", app.address));
        for key in ["healthCheckUrl", "statusPageUrl"] {
            record.texts.extend(app.health_url.clone().map(|url| (key, url)));
        }
        let (app_path, instance_path) =
            (app_path(&app.service), instance_path(&app.service, &app.id));
        Self { servers: Servers::new(urls), record, app_path, instance_path }
    }
}

impl Register for Registrar {
    async fn publish(&mut self, status: Status) -> Result<(), Error> {
        // A heartbeat cannot carry a status, and a registration counts only if it is newer.
        self.record.status = status;
        self.record.last_dirty = unix_millis().max(self.record.last_dirty + 1);
        let json = Some(json!({"instance": self.record.to_value()}).to_string().into());
        let call = Call { method: Method::POST, path: &self.app_path, json, answers: &[] };
        let registered = |status, _: &[u8]| match status {
            StatusCode::NO_CONTENT => Ok(()),
            other => Err(format!("it answered {other}, where Eureka answers 204")),
        };
        self.servers.call(call, registered).await
    }

    async fn renew(&mut self) -> Result<bool, Error> {
        let Record { status, last_dirty, .. } = &self.record;
        let path =
            format!("{}?status={status}&lastDirtyTimestamp={last_dirty}", self.instance_path);
        let answers = &[StatusCode::NOT_FOUND];
        let call = Call { method: Method::PUT, path: &path, json: None, answers };
        self.servers.call(call, |status, _| Ok(status.is_success())).await
    }

    async fn cancel(&mut self) -> Result<(), Error> {
        let answers = &[StatusCode::NOT_FOUND];
        let call = Call { method: Method::DELETE, path: &self.instance_path, json: None, answers };
        self.servers.call(call, |_, _| Ok(())).await
    }
}
