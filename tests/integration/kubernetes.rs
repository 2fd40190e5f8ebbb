//! Discovery from EndpointSlices, against a stand-in API server.

use std::collections::BTreeSet;

use crate::support::*;

async fn sidecar(cluster: &Cluster, flags: &str) -> Process {
    cluster.run(&format!("run {ANY_PORTS} --kubernetes {flags}")).await
}

/// Who answers, of so many calls that every instance in service does.
async fn answering(sidecar: &Process, path: &str) -> String {
    let mut seen = BTreeSet::new();
    for _ in 0..40 {
        let got = sidecar.get(path).await;
        seen.insert(if got.status == 200 { got.body } else { got.error().1.into() });
    }
    seen.into_iter().collect::<Vec<_>>().join(" ")
}

fn when(mut slice: Value, conditions: Value) -> Value {
    slice["endpoints"][0]["conditions"] = conditions;
    slice
}

#[tokio::test]
async fn a_pod_gets_calls_while_it_is_ready_and_as_a_last_resort_while_it_terminates() {
    let (cluster, a, b) = (Cluster::start().await, App::named("a").await, App::named("b").await);
    let (first, second) = (slice("orders", "a", a.address), slice("orders", "b", b.address));
    cluster.put(first.clone());
    cluster.put(when(second.clone(), json!({"ready": false})));
    let sidecar = sidecar(&cluster, "").await;
    assert_eq!(answering(&sidecar, "/orders/").await, "a");

    cluster.put(when(second.clone(), json!({"ready": true})));
    eventually!(answering(&sidecar, "/orders.shop/").await == "a b");
    cluster.put(when(first.clone(), json!({"ready": false, "serving": true, "terminating": true})));
    eventually!(answering(&sidecar, "/orders/").await == "b");
    cluster.delete(second);
    eventually!(answering(&sidecar, "/orders/").await == "a");
    cluster.delete(first);
    eventually!(answering(&sidecar, "/orders/").await == "no_endpoints");
}

#[tokio::test]
async fn ports_zones_and_labels_are_read_and_an_odd_slice_spoils_no_other() {
    let (cluster, web, other) =
        (Cluster::start().await, App::named("web").await, App::named("other").await);
    let mut several = slice("orders-v2", "a", web.address);
    several["ports"] = json!([
        {"name": "admin", "port": other.address.port()},
        {"name": "dns", "port": 53, "protocol": "UDP"},
        {"name": "http", "port": web.address.port()},
    ]);
    several["endpoints"][0]["zone"] = "b".into();
    several["metadata"]["labels"]["outrigger.io/service"] = "orders".into();
    several["metadata"]["labels"]["metadata.outrigger.io/version"] = "v2".into();
    for (name, key, value) in
        [("b", "ports", json!(7)), ("c", "endpoints", json!([{"addresses": []}, 3]))]
    {
        let mut odd = slice("odd", name, web.address);
        odd[key] = value;
        cluster.put(odd);
    }
    cluster.put(several);

    let sidecar = sidecar(&cluster, "").await;
    assert_eq!(
        [sidecar.get("/orders/").await.ok(), sidecar.get("/orders:admin/").await.ok()],
        ["web", "other"]
    );
    let shown = &sidecar.admin("/services/orders").await["instances"][0];
    assert_eq!(
        [&shown["zone"], &shown["metadata"]["version"], &shown["source"]],
        ["b", "v2", "kubernetes"]
    );
    assert_eq!(sidecar.metric("registry_skipped_instances_total").await, 2.0);
}

#[tokio::test]
async fn a_bare_name_belongs_to_the_first_named_namespace_that_has_it() {
    let (cluster, mut apps) = (Cluster::start().await, Vec::new());
    for (namespace, service) in [("shop", "orders"), ("staging", "orders"), ("other", "stock")] {
        apps.push(App::named(namespace).await);
        let mut own = slice(service, namespace, apps[apps.len() - 1].address);
        own["metadata"]["namespace"] = namespace.into();
        cluster.put(own);
    }
    let sidecar = sidecar(&cluster, "--kubernetes-namespaces staging,shop,*").await;
    for (path, expected) in [
        ("/orders/", "staging"),
        ("/orders.shop/", "shop"),
        ("/stock.other/", "other"),
        ("/stock/", "unknown_service"),
    ] {
        assert_eq!(answering(&sidecar, path).await, expected);
    }
}

#[tokio::test]
async fn a_watch_goes_on_where_it_ended_and_lists_again_when_that_has_expired() {
    let (cluster, a, b) = (Cluster::start().await, App::named("a").await, App::named("b").await);
    cluster.put(slice("orders", "a", a.address));
    let sidecar = sidecar(&cluster, "").await;
    assert_eq!(answering(&sidecar, "/orders/").await, "a");

    cluster.end_watches();
    cluster.put(slice("orders", "b", b.address));
    eventually!(answering(&sidecar, "/orders/").await == "a b");
    assert_eq!(cluster.state.get().lists, 1);

    cluster.compact_after("DELETED", slice("orders", "a", a.address));
    eventually!(answering(&sidecar, "/orders/").await == "b");
    assert_eq!((cluster.state.get().lists, sidecar.logged("cannot fetch")), (2, false));
}

#[tokio::test]
async fn calls_go_on_while_the_api_server_refuses_and_the_log_says_what_it_needs() {
    let (cluster, a) = (Cluster::start().await, App::named("a").await);
    cluster.put(slice("orders", "a", a.address));
    let sidecar = sidecar(&cluster, "").await;
    assert_eq!(answering(&sidecar, "/orders/").await, "a");
    let load = Load::on(&sidecar, "/orders/");

    cluster.state.with(|state| state.refusal = Some(403));
    cluster.end_watches();
    eventually!(sidecar.logged("needs list and watch on endpointslices"));
    load.carries_on(50).await;
    cluster.state.with(|state| state.refusal = None);
    eventually!(sidecar.logged("the registry answers again"));
    load.carries_on(50).await;
    assert!(!sidecar.logged("kube-secret"));
}

#[tokio::test]
async fn one_service_has_instances_in_eureka_and_in_the_cluster_also_after_its_control_plane() {
    let (cluster, registry) = (Cluster::start().await, Registry::start().await);
    let (vm, pod, both) =
        (App::named("vm").await, App::named("pod").await, App::named("both").await);
    for app in [&vm, &both] {
        registry.register(&instance("ORDERS", app.address)).await;
    }
    cluster.put(slice("orders", "pod", pod.address));
    cluster.put(slice("orders", "both", both.address));
    let eureka = format!("{} --fetch-interval 50ms", registry.flag());
    let control =
        cluster.run(&format!("control --listen 0 --http-listen 0 --kubernetes {eureka}")).await;
    let streamed = Process::sidecar(&format!("{eureka} {}", control.control_flag())).await;
    for sidecar in [&streamed, &sidecar(&cluster, &eureka).await] {
        eventually!(answering(sidecar, "/orders/").await == "both pod vm");
        assert_eq!(
            sidecar.admin("/services/orders").await["instances"].as_array().unwrap().len(),
            3
        );
    }
    let first = sidecar(&cluster, &format!("{eureka} --combine first")).await;
    eventually!(answering(&first, "/orders/").await == "both vm");

    drop(control);
    registry.call("DELETE", &format!("/apps/ORDERS/{}", vm.address.port())).send().await.ok();
    eventually!(answering(&streamed, "/orders/").await == "both pod");
}

#[tokio::test]
async fn a_control_plane_that_reads_only_the_cluster_does_not_hide_a_sidecars_eureka() {
    let (cluster, registry, vm) =
        (Cluster::start().await, Registry::start().await, App::named("vm").await);
    registry.register(&instance("ORDERS", vm.address)).await;
    let control = cluster.run("control --listen 0 --http-listen 0 --kubernetes").await;
    let sidecar =
        Process::sidecar(&format!("{} {}", registry.flag(), control.control_flag())).await;
    eventually!(sidecar.logged("give it --eureka"));
    eventually!(answering(&sidecar, "/orders/").await == "vm");
    assert!(cluster.server.requests() > 0);
}

#[tokio::test]
async fn a_namespace_keeps_a_name_without_pods_and_one_that_is_forbidden_stops_no_other() {
    let (cluster, app) = (Cluster::start().await, App::named("staging").await);
    let (mut empty, mut other) =
        (slice("orders", "none", app.address), slice("orders", "a", app.address));
    (empty["ports"], empty["endpoints"], other["metadata"]["namespace"]) =
        (Value::Null, Value::Null, "staging".into());
    cluster.put(empty);
    cluster.put(other);
    let sidecar = sidecar(&cluster, "--kubernetes-namespaces shop,staging,forbidden").await;
    assert_eq!(
        [answering(&sidecar, "/orders/").await, answering(&sidecar, "/orders.staging/").await],
        ["no_endpoints", "staging"]
    );
    eventually!(sidecar.logged("cannot watch a namespace"));
}

#[tokio::test]
async fn a_port_named_for_mutual_tls_is_advertised_and_never_called() {
    let (cluster, app) = (Cluster::start().await, App::named("ok").await);
    let mut slice = slice("orders", "a", app.address);
    slice["ports"] = json!([{"name": "outrigger-mtls", "port": 15006}, {"name": "rest", "port": app.address.port()}]);
    cluster.put(slice);
    let sidecar = sidecar(&cluster, "").await;
    assert_eq!(answering(&sidecar, "/orders/").await, "ok");
    assert_eq!(sidecar.admin("/hosts/orders").await[0]["metadata"]["outrigger.mtls.port"], "15006");
}

#[tokio::test]
async fn a_pod_that_is_not_ready_gets_calls_where_its_service_publishes_it() {
    let (cluster, app) = (Cluster::start().await, App::named("early").await);
    for (service, ready) in [("published", true), ("plain", false)] {
        let conditions = json!({"ready": ready, "serving": false, "terminating": false});
        cluster.put(when(slice(service, service, app.address), conditions));
    }
    let sidecar = sidecar(&cluster, "").await;
    assert_eq!(answering(&sidecar, "/published/").await, "early");
    assert_eq!(sidecar.admin("/services/plain").await["instances"][0]["status"], "DOWN");
    eventually!(sidecar.logged("needs list and watch on services"));
}

#[tokio::test]
async fn a_slice_that_lacks_the_main_port_lends_it_no_other() {
    let (cluster, web, admin) =
        (Cluster::start().await, App::named("web").await, App::named("admin").await);
    for (pod, name, app) in [("a", "http", &web), ("b", "admin", &admin)] {
        let mut own = slice("orders", pod, app.address);
        own["ports"][0]["name"] = name.into();
        cluster.put(own);
    }
    let sidecar = sidecar(&cluster, "").await;
    assert_eq!(answering(&sidecar, "/orders/").await, "web");
    assert_eq!(answering(&sidecar, "/orders:admin/").await, "admin");
}
