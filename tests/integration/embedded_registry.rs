//! The embedded registry's REST API.

use std::io::Read;

use crate::support::*;

fn cart() -> Value {
    let mut cart = instance("cart", ([127, 0, 0, 1], 80).into());
    (cart["instanceId"], cart["secureVipAddress"]) = (json!("h1:cart:80"), json!("cart-secure"));
    cart
}

#[tokio::test]
async fn every_read_works_under_both_prefixes_in_both_formats() {
    let registry = Registry::start().await;
    registry.register(&cart()).await;
    for prefix in ["/eureka", "/eureka/v2"] {
        for (path, root) in [
            ("apps", "applications"),
            ("apps/", "applications"),
            ("apps/delta", "applications"),
            ("apps/Cart", "application"),
            ("apps/CART/h1%3Acart%3A80", "instance"),
            ("instances/h1:cart:80", "instance"),
            ("vips/cart", "applications"),
            ("svips/cart-secure", "applications"),
        ] {
            let get = || Call::new(registry.address, "GET", &format!("{prefix}/{path}"));
            let json = get().header("accept", "application/json").send().await.json();
            assert!(json[root].to_string().contains(r#""app":"CART""#), "{path}: {json}");
            let xml = get().send().await.ok();
            assert!(
                xml.starts_with(&format!("<{root}>"))
                    && xml.contains(r#"<port enabled="true">80</port>"#),
                "{xml}"
            );
        }
    }
    for path in ["/apps/nobody", "/apps/cart/nobody", "/instances/nobody"] {
        assert_eq!(registry.call("GET", path).send().await.status, 404);
    }
    assert_eq!(
        registry.call("GET", "/vips/CART").send().await.json()["applications"]["application"],
        json!([])
    );
}

#[tokio::test]
async fn every_change_shows_at_once() {
    let registry = Registry::start().await;
    registry.register(&cart()).await;
    for (method, path, status, hash) in [
        ("PUT", "?status=UP&lastDirtyTimestamp=1", 200, "UP_1_"),
        ("PUT", "?lastDirtyTimestamp=99999999999999", 404, "UP_1_"),
        ("PUT", "/status?value=OUT_OF_SERVICE", 200, "OUT_OF_SERVICE_1_"),
        ("PUT", "/status?value=sideways", 500, "OUT_OF_SERVICE_1_"),
        ("DELETE", "/status?value=UP", 200, "UP_1_"),
        ("PUT", "/metadata?a=1&b=x+y", 200, "UP_1_"),
        ("PUT", "/metadata?a=2", 200, "UP_1_"),
        ("DELETE", "", 200, ""),
        ("DELETE", "", 404, ""),
        ("PUT", "", 404, ""),
    ] {
        assert_eq!(
            registry.call(method, &format!("/apps/cart/h1:cart:80{path}")).send().await.status,
            status,
            "{path}"
        );
        for listing in ["/apps", "/apps/delta"] {
            assert_eq!(
                registry.call("GET", listing).send().await.json()["applications"]["apps__hashcode"],
                hash
            );
        }
    }
    let delta = registry.call("GET", "/apps/delta").send().await.json();
    let removed = &delta["applications"]["application"][0]["instance"][0];
    assert_eq!(
        (&removed["actionType"], &removed["metadata"]),
        (&json!("DELETED"), &json!({"a": "2", "b": "x y"}))
    );
}

#[tokio::test]
async fn a_registration_may_be_xml_and_a_bad_one_is_told_why() {
    let registry = Registry::start().await;
    let post = |kind: &str, body: String| {
        registry.call("POST", "/apps/cart").header("content-type", kind).body(body).send()
    };
    let xml = "<?xml version=\"1.0\"?>\n<instance>\n <hostName>h2</hostName><app>CART</app><ipAddr>10.0.0.2</ipAddr>\n\
               <port enabled=\"true\">81</port><dataCenterInfo><name>MyOwn</name></dataCenterInfo>\n\
               <metadata><a>x &amp; y</a></metadata></instance>";
    assert_eq!(post("application/xml", xml.into()).await.status, 204);
    let stored = registry.call("GET", "/apps/cart/h2").send().await.json();
    assert_eq!(
        (&stored["instance"]["port"]["$"], &stored["instance"]["metadata"]),
        (&json!(81), &json!({"a": "x & y"}))
    );

    for (key, value, cause) in [
        ("hostName", json!(""), "Missing hostname"),
        ("ipAddr", Value::Null, "Missing ip address"),
        ("dataCenterInfo", json!({}), "Missing dataCenterInfo"),
        ("app", json!("other"), "Mismatched appName, expecting CART but was OTHER"),
    ] {
        let mut bad = cart();
        bad[key] = value;
        let got = post("application/json", json!({"instance": bad}).to_string()).await;
        assert_eq!((got.status, &*got.body), (400, cause));
    }
    assert_eq!(post("application/json", "{".into()).await.status, 400);
}

#[tokio::test]
async fn a_listing_is_gzipped_on_request() {
    let registry = Registry::start().await;
    let (response, _connection) =
        registry.call("GET", "/apps").header("accept-encoding", "gzip").open().await;
    assert_eq!(response.headers()["content-encoding"], "gzip");
    let (packed, mut text) = (response.collect().await.unwrap().to_bytes(), String::new());
    flate2::read::GzDecoder::new(&*packed).read_to_string(&mut text).unwrap();
    assert_eq!(
        text,
        r#"{"applications":{"versions__delta":"1","apps__hashcode":"","application":[]}}"#
    );
}

#[tokio::test]
async fn a_lease_without_heartbeats_expires() {
    let (registry, mut brief) = (Registry::start().await, cart());
    brief["leaseInfo"] = json!({"renewalIntervalInSecs": 1, "durationInSecs": 1});
    registry.register(&brief).await;
    eventually!(registry.process.logged("a lease expired"));
    assert!(registry.first("cart").await.is_null());
}

#[tokio::test]
async fn a_lease_outlasts_a_registry_that_was_frozen() {
    let (registry, mut brief) = (Registry::start().await, cart());
    brief["leaseInfo"] = json!({"renewalIntervalInSecs": 1, "durationInSecs": 4});
    registry.register(&brief).await;
    registry.process.signal(rustix::process::Signal::STOP);
    sleep(ms(4500)).await;
    registry.process.signal(rustix::process::Signal::CONT);
    // The first answer may come before the overdue look at the leases.
    for _ in 0..3 {
        assert_eq!(registry.first("cart").await["status"], "UP");
    }
}

#[tokio::test]
async fn it_is_not_served_when_a_registry_is_named() {
    let elsewhere = dead();
    let registry = Registry::of(Process::control(&eureka_flag(elsewhere.address), "{}").await);
    assert_eq!(registry.call("GET", "/apps").send().await.status, 404);
}
