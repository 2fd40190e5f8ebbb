//! The records that the app is shown: one for each service, or its real ones if it passes through.

use std::{collections::BTreeMap, net::SocketAddrV4, sync::Arc, time::Instant};

use parking_lot::Mutex;

use crate::{
    catalog::Snapshot,
    model::{Instance, ServiceName, Status},
    registry::eureka::{
        server::{Key, Listings, Store},
        wire::{Port, Record},
    },
    route::ServiceAddresses,
};

const VIP_FIELDS: [&str; 2] = ["vipAddress", "secureVipAddress"];

/// It is brought up to date only when the app asks, so changes cost nothing in between.
pub struct Listing {
    pub store: Store,
    pub encoded: Listings,
    addresses: Arc<Mutex<ServiceAddresses>>,
    port: u16,
}

impl Listing {
    pub fn new(addresses: Arc<Mutex<ServiceAddresses>>, port: u16) -> Self {
        Self { store: Store::for_mirror(), encoded: Listings::default(), addresses, port }
    }

    /// `own` is the app's registration.
    pub fn refresh(&mut self, snapshot: &Snapshot, own: Option<&Record>, now: Instant) {
        let addresses = self.addresses.lock().assign(&snapshot.shown_names(), now);
        let mut records: BTreeMap<Key, Record> = BTreeMap::new();
        for (name, ip) in addresses {
            if snapshot.passes_through(name.as_str()) {
                let instances = snapshot.instances_of(name);
                let real = instances.iter().map(|instance| real(snapshot, name, instance, own));
                records.extend(real.map(|record| (record.key(), record)));
            } else {
                let record = stand_in(snapshot, name, SocketAddrV4::new(ip, self.port), own);
                records.insert(record.key(), record);
            }
        }
        self.store.mirror(records, now);
    }
}

fn stand_in(
    snapshot: &Snapshot,
    name: &ServiceName,
    at: SocketAddrV4,
    own: Option<&Record>,
) -> Record {
    let app = name.as_str().to_uppercase();
    // Spring's health page looks for the app's own id in the listing.
    let own_id = own.filter(|own| own.app == app).map(|own| own.id().into());
    let mut record = Record {
        instance_id: own_id.or_else(|| Some(format!("outrigger:{name}"))),
        app,
        host_name: at.ip().to_string(),
        ip_addr: at.ip().to_string(),
        port: Port::new(Some(at.port()), 0),
        secure_port: Port::new(None, 443),
        metadata: (&snapshot.metadata_of(name)).into(),
        texts: VIP_FIELDS.map(|field| (field, name.to_string())).into(),
        // Netflix's client stamps a record that has none with the time at which it reads it.
        last_dirty: 1,
        ..Record::default()
    };
    add_missing_pages(&mut record, &format!("http://{at}"));
    record
}

/// Its app and VIPs are only names that pass through too, or it would be mixed with a stand-in.
fn real(
    snapshot: &Snapshot,
    name: &ServiceName,
    instance: &Instance,
    own: Option<&Record>,
) -> Record {
    let passes = |text: &&str| snapshot.passes_through(&ServiceName::fold(text.trim()));
    let mut record = Record::of_instance(instance);
    for field in VIP_FIELDS {
        let vips = record.vips(field).filter(passes).collect::<Vec<_>>().join(",");
        record.texts.insert(field, if vips.is_empty() { name.to_string() } else { vips });
    }
    if record.app.is_empty() || !passes(&record.app.as_str()) {
        let first_vip = record.vips(VIP_FIELDS[0]).next().unwrap_or_default();
        record.app = first_vip.trim().to_uppercase();
    }
    // That DOWN would show on the app's health page, and a check of that page would keep it so.
    if let Some(own) = own.filter(|own| own.key() == record.key() && record.status == Status::Down)
    {
        record.status = own.status;
    }
    let scheme = if instance.secure { "https" } else { "http" };
    add_missing_pages(&mut record, &format!("{scheme}://{}", instance.address));
    record
}

/// Spring's usual ones. Spring Boot Admin cannot take an instance without them.
fn add_missing_pages(record: &mut Record, origin: &str) {
    for (field, path) in [
        ("homePageUrl", "/"),
        ("statusPageUrl", "/actuator/info"),
        ("healthCheckUrl", "/actuator/health"),
    ] {
        record.texts.entry(field).or_insert_with(|| format!("{origin}{path}"));
    }
}
