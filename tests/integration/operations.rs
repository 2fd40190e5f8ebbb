//! With no rules, what is broken is judged by itself: an operation, a URL, or an instance.

use crate::support::*;

/// Three instances. They answer 500 to `/items/13` and under `/broken`, hang up under `/reset`, and
/// take N ms for `/slow/N`. They keep each path that they get.
async fn fleet(keys: &str) -> (Process, Vec<App>, Shared<Vec<String>>) {
    let runs = Shared::<Vec<String>>::default();
    let app = |name: &'static str| {
        let runs = runs.clone();
        App::raw(move |mut stream| {
            let runs = runs.clone();
            async move {
                while let Some(path) = read_head(&mut stream).await.split(' ').nth(1) {
                    runs.with(|runs| runs.push(path.into()));
                    let status = match path.split('/').collect::<Vec<_>>()[1..] {
                        ["reset", ..] => return,
                        ["broken", ..] | ["items", "13"] => 500,
                        ["slow", millis] => {
                            sleep(ms(millis.parse().unwrap())).await;
                            200
                        }
                        _ => 200,
                    };
                    let response =
                        format!("HTTP/1.1 {status} X\r\ncontent-length: 1\r\n\r\n{name}");
                    let _ = stream.write_all(response.as_bytes()).await;
                }
            }
        })
    };
    let apps = all(["a", "b", "c"].map(app)).await;
    let addresses: Vec<_> = apps.iter().map(|app| app.address).collect();
    (Process::before(&addresses, keys).await, apps, runs)
}

fn runs_of(runs: &Shared<Vec<String>>, start: &str) -> usize {
    runs.get().iter().filter(|path| path.starts_with(start)).count()
}

fn word(rng: &mut fastrand::Rng) -> String {
    (0..9).map(|_| rng.lowercase()).collect()
}

#[tokio::test]
async fn a_broken_url_costs_a_healthy_one_nothing_whatever_its_ids_and_however_it_fails() {
    type Id = fn(&mut fastrand::Rng) -> String;
    let ids: [Id; 3] =
        [|rng| rng.u32(..).to_string(), |rng| format!("{:032x}", rng.u128(..)), word];
    for (id, broken) in ids.into_iter().zip(["/broken", "/reset", "/broken"]) {
        let ((sidecar, _apps, runs), mut rng) = (fleet("").await, fastrand::Rng::with_seed(1));
        let mut healthy = Vec::new();
        for _ in 0..150 {
            for _ in 0..2 {
                assert!(sidecar.get(&format!("/svc{broken}/{}", id(&mut rng))).await.status >= 500);
            }
            healthy.push(sidecar.get(&format!("/svc/fine/{}", id(&mut rng))).await.ok());
        }
        assert!(runs_of(&runs, broken) <= 360, "{}", runs_of(&runs, broken));
        assert!(["a", "b", "c"].iter().all(|name| count(&healthy, name) > 0));
        assert_eq!(sidecar.svc_metric("ejections_total").await, 0.0);
    }
}

#[tokio::test]
async fn one_id_that_always_fails_does_not_get_its_neighbours_refused() {
    let (sidecar, _apps, _) = fleet("").await;
    eventually!(sidecar.get("/svc/items/13").await.error().1 == "circuit_open");
    for id in 14..40 {
        sidecar.get(&format!("/svc/items/{id}")).await.ok();
        assert!(sidecar.get("/svc/items/13").await.status >= 500);
    }
    assert_eq!(sidecar.svc_metric("ejections_total").await, 0.0);
}

#[tokio::test]
async fn an_operations_circuit_is_named_and_closes_with_one_good_trial() {
    let (app, answer) = App::switchable(500, "").await;
    let sidecar = Process::before(&[app.address], "").await;
    eventually!({
        let got = sidecar.get("/svc/a%22b/7?token=hush").await;
        got.status == 503 && got.json()["detail"].as_str().unwrap().contains("GET /a%22b/{} failed")
    });
    answer.set((200, ""));
    sidecar.get("/svc/other").await.ok();

    let series = r#"operation_circuit_open{service="svc",operation="GET /a%22b/{}"}"#;
    assert_eq!(
        (sidecar.metric(series).await, sidecar.svc_metric("circuit_open").await),
        (1.0, 1.0)
    );
    assert_shows(
        &sidecar.ask("status").await.1,
        &["circuit open", "Circuit open for GET /a%22b/{}"],
    );
    let (code, output) = sidecar.ask("explain /svc/a%22b/7?token=hush").await;
    assert!(code == 1 && output.contains("GET /a%22b/{} failed, so its circuit"), "{output}");
    let (code, output) = sidecar.ask("explain /svc/other").await;
    assert!(code == 0 && output.contains("Circuit closed\nCall GET /other"), "{output}");

    eventually!(sidecar.get("/svc/a%22b/7?token=hush").await.status == 200);
    assert_eq!(sidecar.admin("/services/svc").await["circuit"], "closed");
    assert!(sidecar.metric(series).await == 0.0 && !sidecar.logged("hush"));
}

#[tokio::test]
async fn a_scanners_paths_open_no_circuit_for_others_and_make_few_labels() {
    let ((sidecar, _apps, _), mut rng) = (fleet("").await, fastrand::Rng::with_seed(1));
    for number in 0..30 {
        eventually!(sidecar.get(&format!("/svc/broken/op{number}")).await.status == 503);
    }
    for _ in 0..500 {
        sidecar.get(&format!("/svc/broken/{}/{}", word(&mut rng), word(&mut rng))).await;
        sidecar.get(&format!("/svc/{}", word(&mut rng))).await.ok();
    }
    let scrape = sidecar.status("/metrics").await.body;
    assert_eq!(scrape.matches("outrigger_operation_circuit_open{").count(), 16);
}

#[tokio::test]
async fn a_breaker_key_or_its_scope_makes_the_breaker_the_whole_services() {
    for (keys, is_shared) in [
        ("minimum_calls: 3", true),
        ("scope: service", true),
        ("scope: operation, minimum_calls: 3", false),
    ] {
        let (sidecar, _apps, _) = fleet(&format!("circuit_breaker: {{{keys}}}")).await;
        eventually!(sidecar.get("/svc/broken/1").await.error().1 == "circuit_open");
        assert_eq!(
            sidecar.get("/svc/fine").await.status,
            if is_shared { 503 } else { 200 },
            "{keys}"
        );
    }
}

#[tokio::test]
async fn retries_stop_while_they_do_not_help_unless_a_rule_says_how_many() {
    for (keys, expected) in [("", 3 * 3 + 7), ("retry: {attempts: 3}", 30)] {
        let (sidecar, _apps, runs) = fleet(keys).await;
        for _ in 0..10 {
            assert_eq!(sidecar.get("/svc/broken/1").await.status, 500);
        }
        assert_eq!(runs_of(&runs, "/broken"), expected, "{keys}");
    }
}

#[tokio::test]
async fn retries_come_back_with_the_first_success() {
    let ((first, one), (second, other)) =
        (App::switchable(500, "").await, App::switchable(500, "").await);
    let sidecar = Process::before(&[first.address, second.address], "balancer: round_robin").await;
    for _ in 0..5 {
        assert_eq!(sidecar.get("/svc/").await.status, 500);
    }
    other.set((200, "good"));
    eventually!(sidecar.get("/svc/").await.status == 200);
    assert_eq!((count(&sidecar.bodies(20, "/svc/").await, "good"), one.get().0), (20, 500));
}

#[tokio::test]
async fn a_slow_get_runs_once_as_the_first_call_and_among_quick_ones() {
    let (sidecar, _apps, runs) = fleet("").await;
    sidecar.get("/svc/slow/2100").await.ok();
    sidecar.bodies(30, "/svc/quick").await;
    sidecar.get("/svc/slow/2100").await.ok();
    assert_eq!(runs_of(&runs, "/slow"), 2);
}

#[tokio::test]
async fn a_late_call_of_a_quick_operation_is_rescued_unless_it_is_hashed() {
    for (keys, expected) in [("", 2), ("hash: {client_address: true}", 1)] {
        let (sidecar, _apps, runs) = fleet(keys).await;
        sidecar.bodies(5, "/svc/slow/0").await;
        sidecar.get("/svc/slow/2500").await.ok();
        assert_eq!(runs_of(&runs, "/slow/2500"), expected, "{keys}");
    }
}

#[tokio::test]
async fn a_hashed_post_leaves_an_instance_that_fails_it() {
    let ((a, first), (b, second)) =
        (App::switchable(200, "a").await, App::switchable(200, "b").await);
    let sidecar = Process::before(&[a.address, b.address], "hash: {client_address: true}").await;
    let post = async || sidecar.request("POST", "/svc/").send().await;
    (if post().await.ok() == "a" { first } else { second }).set((500, ""));
    let mut statuses = Vec::new();
    for _ in 0..8 {
        statuses.push(post().await.status);
    }
    assert_eq!(statuses, [500, 500, 500, 500, 500, 200, 200, 200]);
}
