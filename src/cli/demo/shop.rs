//! What runs after the tour: more services, and steady calls among them.

use std::{error::Error, net::SocketAddr, time::Duration};

use tokio::task::JoinSet;

use super::{Mesh, process::Part, run_line, sidecar_for, traffic};

/// Each app's name, which begins with its service's, and its sidecar's flags.
const INSTANCES: [(&str, &str); 6] = [
    ("checkout-1", "--zone a"),
    ("inventory-1", "--zone a"),
    ("inventory-2", "--zone b"),
    ("inventory-3", "--zone a --metadata lane=gray"),
    ("payments-1", "--zone a"),
    ("payments-2", "--zone a"),
];
/// It answers its calls with 503, and passes its health check.
pub const FAILING: &str = "payments-2";

/// The calls go on for as long as the set is kept. The demo makes them in the apps' stead, through
/// their sidecars.
pub async fn open(mesh: &Mesh, parts: &mut Vec<Part>) -> Result<JoinSet<()>, Box<dyn Error>> {
    let (mut proxies, mut inventory) = (Vec::new(), Vec::new());
    for (name, flags) in INSTANCES {
        let app = Part::start(&format!("demo-app {name}"), &[]).await?;
        let service = name.split('-').next().unwrap_or_default();
        let sidecar = sidecar_for(
            service,
            &app,
            &format!("{} {flags}", run_line(mesh.stream, mesh.registry)),
        )
        .await?;
        proxies.push(sidecar.address("listen")?);
        if service == "inventory" {
            inventory.push(sidecar.address("inbound-listen")?);
        }
        parts.extend([app, sidecar]);
    }
    let mut calls = JoinSet::new();
    for (proxy, path, per_second) in [
        (mesh.proxy, "/checkout/work/30", 12),
        (mesh.proxy, "/orders/work/8", 5),
        (proxies[0], "/orders/work/8", 20),
        (proxies[0], "/payments/work/60", 8),
        (mesh.orders_proxy, "/inventory/work/3", 40),
    ] {
        calls.spawn(keep_calling(proxy, path, None, per_second));
    }
    calls.spawn(keep_calling(proxies[0], "/inventory/work/3", Some("gray"), 6));
    // A caller with no sidecar, which knows nothing of lanes.
    for instance in inventory {
        calls.spawn(keep_calling(instance, "/work/3", None, 4));
    }
    Ok(calls)
}

async fn keep_calling(proxy: SocketAddr, path: &str, lane: Option<&'static str>, per_second: u32) {
    loop {
        let pause = Duration::from_secs(2).mul_f64(fastrand::f64()) / per_second;
        tokio::join!(tokio::time::sleep(pause), traffic::get_in(lane, proxy, path));
    }
}
