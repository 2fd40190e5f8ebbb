//! Telling the control plane of calls, while someone there is looking.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::mpsc, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    catalog::{Catalog, Service, view},
    observe::{Observers, Tap, TapFilter},
    proto::{self, ServiceTraffic, sidecar_message::Kind},
    task::spawn,
};

const TRAFFIC_INTERVAL: Duration = Duration::from_secs(2);
/// Holds a tap to 100 calls a second, so that a fleet cannot flood its control plane.
const TAP_PAUSE: Duration = Duration::from_millis(10);
const MAX_OUT: usize = 256;

pub struct Watched<'a> {
    catalog: &'a Arc<Catalog>,
    observers: &'a Observers,
    taps: HashMap<u64, AbortOnDropHandle<()>>,
    traffic: Option<AbortOnDropHandle<()>>,
    outbox: mpsc::Sender<Kind>,
    pub messages: mpsc::Receiver<Kind>,
}

impl<'a> Watched<'a> {
    pub fn new(catalog: &'a Arc<Catalog>, observers: &'a Observers) -> Self {
        let (outbox, messages) = mpsc::channel(1);
        Self { catalog, observers, taps: HashMap::new(), traffic: None, outbox, messages }
    }

    pub fn take(&mut self, watch: proto::Watch) {
        self.taps.retain(|id, _| watch.taps.contains_key(id));
        for (id, query) in watch.taps {
            if !self.taps.contains_key(&id)
                && let Some(tap) =
                    TapFilter::parse(&query).ok().and_then(|filter| self.observers.tap(filter))
            {
                self.taps
                    .insert(id, AbortOnDropHandle::new(spawn(relay(id, tap, self.outbox.clone()))));
            }
        }
        if watch.traffic != self.traffic.is_some() {
            let start = || spawn(tell_traffic(Arc::clone(self.catalog), self.outbox.clone()));
            self.traffic = watch.traffic.then(start).map(AbortOnDropHandle::new);
        }
    }
}

async fn relay(id: u64, mut tap: Tap, outbox: mpsc::Sender<Kind>) {
    while let Some(call) = tap.next().await
        && outbox
            .send(Kind::Tapped(proto::Tapped { tap: id, json: call.to_string() }))
            .await
            .is_ok()
    {
        sleep(TAP_PAUSE).await;
    }
}

async fn tell_traffic(catalog: Arc<Catalog>, outbox: mpsc::Sender<Kind>) {
    let totals = || -> BTreeMap<_, _> {
        let is_own =
            |service: &Service| catalog.local().service.as_ref() == Some(&service.spec.name);
        catalog
            .snapshot()
            .services()
            // A sidecar follows its own service for the siblings, which is no call.
            .filter(|service| !is_own(service) || service.metrics.calls.total() > 0)
            .map(|service| (service.spec.name.clone(), so_far(service)))
            .collect()
    };
    let inbound = || catalog.snapshot().own.as_deref().map(so_far);
    let (mut before, mut inbound_before, mut since) = (totals(), inbound(), Instant::now());
    loop {
        sleep(TRAFFIC_INTERVAL).await;
        let (now, inbound_now) = (totals(), inbound());
        let services = now
            .iter()
            .map(|(name, total)| less(total.clone(), before.remove(name).unwrap_or_default()));
        let traffic = proto::Traffic {
            milliseconds: since.elapsed().as_millis() as u32,
            services: services.collect(),
            inbound: inbound_now.clone().zip(inbound_before).map(|(now, before)| less(now, before)),
        };
        (before, inbound_before, since) = (now, inbound_now, Instant::now());
        let _ = outbox.send(Kind::Traffic(traffic)).await;
    }
}

fn so_far(service: &Service) -> ServiceTraffic {
    let (calls, now) = (&service.metrics.calls, Instant::now());
    let out = service.endpoints.iter().filter(|endpoint| !endpoint.is_in_service(now));
    let circuits = view::Circuits::of(service, now);
    let (waits, handovers) = (service.metrics.waits_seen(), service.metrics.handovers_seen());
    ServiceTraffic {
        service: service.spec.name.to_string(),
        failed: calls
            .outcomes()
            .filter(|(outcome, _)| outcome.is_error())
            .map(|(_, count)| count)
            .sum(),
        latencies: calls.latencies().collect(),
        lanes: service.metrics.lanes(),
        circuit_open: circuits.any,
        open_operations: circuits.operations.into_keys().map(String::from).collect(),
        waits: waits.map(|(reason, waits)| (reason.as_str().into(), waits.total())).collect(),
        adaptive_limit: view::limit_in_force(service, now),
        out: out.take(MAX_OUT).map(|endpoint| endpoint.instance.address.to_string()).collect(),
        handovers: handovers.map(|(cause, count)| (cause.into(), count)).collect(),
    }
}

fn less(mut total: ServiceTraffic, before: ServiceTraffic) -> ServiceTraffic {
    let latencies = total.latencies.iter_mut().zip(before.latencies);
    let maps = [
        (&mut total.lanes, &before.lanes),
        (&mut total.waits, &before.waits),
        (&mut total.handovers, &before.handovers),
    ];
    let named = maps.into_iter().flat_map(|(counts, earlier)| {
        counts.iter_mut().map(|(name, count)| (count, earlier.get(name).copied().unwrap_or(0)))
    });
    for (count, earlier) in latencies.chain(named).chain([(&mut total.failed, before.failed)]) {
        *count = count.saturating_sub(earlier);
    }
    total
}
