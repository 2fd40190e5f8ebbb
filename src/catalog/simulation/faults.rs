//! One thing is broken: an instance, an operation, or everything for a while.

use http::Method;

use super::scene::{ALWAYS, ASYNC, Fault, Record, Reply, Scene, Stream, uneven};

const SEEDS: std::ops::Range<u64> = 0..3;

fn runs(call: &Record) -> f64 {
    call.runs.len() as f64
}

#[test]
fn one_bad_instance_costs_no_call_whatever_the_ids_look_like() {
    for (seed, path) in [(0, "/item"), (1, "/items/#"), (2, "/users/*/posts")] {
        for fault in [Fault::Killed, Fault::Failing, Fault::Slow(0.2), Fault::Frozen] {
            let stream = Stream::get(path, 0.005, &[(300.0, 0.0..6.0)]).patience(2.0);
            let report = Scene::new(seed, 3, ASYNC, vec![stream]).with(0, fault, 1.0..9.0).run();
            let slow = report.calls.iter().filter(|call| call.latency > 0.1).count();
            assert!(report.failed(0, ALWAYS) == 0 && slow <= 20, "{path}, {fault:?}: {slow}");
        }
    }
}

#[test]
fn an_instance_that_fails_posts_is_ejected_and_never_opens_the_circuit() {
    for (fault, key) in [(Fault::Failing, None), (Fault::Killed, None), (Fault::Failing, Some(1))] {
        let stream = || Stream { key, ..Stream::get("/orders", 0.5, &[(200.0, 0.0..30.0)]).post() };
        let keys = if key.is_some() { "hash: {header: k}" } else { "" };
        let scene = || Scene { keys, ..Scene::new(1, 3, ASYNC, vec![stream()]) };
        let victim = scene().run().calls[0].runs[0];
        let report = scene().with(victim, fault, 1.0..99.0).run();
        assert_eq!((report.refused(0), &report.ejected), (0, &vec![victim]), "{fault:?}, {key:?}");
        assert!(
            report.failed(0, 1.0..30.0) <= 40,
            "{fault:?}, {key:?}: {}",
            report.failed(0, 1.0..30.0)
        );
    }
}

#[test]
fn a_broken_operation_takes_nothing_from_a_healthy_one() {
    let paths = [("/broken/#", "/fine/#"), ("/broken/*", "/fine/*"), ("/a/13", "/a/#")];
    for (seed, (broken, fine)) in SEEDS.zip(paths) {
        for (reply, keys) in
            [(Reply::Status(500), ""), (Reply::Reset, "balancer: round_robin"), (Reply::Never, "")]
        {
            let streams = vec![
                Stream::get(broken, 0.002, &[(60.0, 0.0..12.0)])
                    .reply(move |_, _| reply)
                    .patience(1.5),
                Stream::get(fine, 0.002, &[(40.0, 0.0..12.0)]),
            ];
            let report = Scene { keys, local: 2, ..Scene::new(seed, 3, ASYNC, streams) }.run();
            let name = format!("{broken}, {reply:?}: {}", report.mean(0, runs));
            assert!(report.failed(1, ALWAYS) == 0 && report.ejected.is_empty(), "{name}");
            // Calls to an id that hangs look like calls to an instance that hangs.
            if reply != Reply::Never || broken != "/a/13" {
                assert!(report.mean(0, runs) <= 1.2, "{name}");
            }
            // Unanswered calls do fill a zone.
            if reply != Reply::Never {
                assert!(
                    report.of(1, 6.0..12.0).all(|call| call.runs != [2]),
                    "{name}: it left its zone"
                );
            }
        }
    }
}

#[test]
fn an_id_that_fails_slowly_is_soon_sent_once_and_leaves_the_others_spread_evenly() {
    for (seed, method) in SEEDS.flat_map(|seed| [(seed, Method::GET), (seed, Method::POST)]) {
        let broken =
            Stream::get("/a/13", 0.1, &[(100.0, 1.0..6.0)]).reply(|_, _| Reply::Status(500));
        let streams = [broken, Stream::get("/a/#", 0.002, &[(60.0, 0.0..6.0)])]
            .map(|stream| Stream { method: method.clone(), ..stream });
        let report = Scene::new(seed, 4, ASYNC, streams.into()).run();
        assert!(report.mean(0, runs) <= 1.2, "{method}: {}", report.mean(0, runs));
        assert!(report.failed(1, ALWAYS) == 0 && report.ejected.is_empty());
        for instance in 0..4 {
            let share = report.mean(1, |call| f64::from(u8::from(call.runs == [instance])));
            assert!(share > 0.15, "seed {seed}, {method}: {share}");
        }
    }
}

#[test]
fn an_operation_that_hangs_leaves_places_for_the_others_unless_a_user_has_set_their_number() {
    for (keys, has_reserve) in [("", true), ("limits: {max_concurrent: 1024}", false)] {
        let streams = vec![
            Stream::get("/broken/#", 0.002, &[(200.0, 0.0..15.0)]).reply(|_, _| Reply::Never),
            Stream::get("/fine/#", 0.002, &[(40.0, 0.0..15.0)]),
        ];
        let report = Scene { keys, ..Scene::new(1, 3, ASYNC, streams) }.run();
        assert!(report.refused(0) > 1500);
        assert_eq!(report.failed(1, ALWAYS) == 0, has_reserve, "{keys}");
    }
}

#[test]
fn a_report_that_is_taken_for_one_of_many_quick_ids_runs_twice_only_the_first_time() {
    let streams = vec![
        Stream::get(
            "/users/*",
            0.002,
            &[(100.0, 0.0..1.0), (100.0, 10.0..20.0), (100.0, 30.0..40.0)],
        ),
        Stream::get("/users/export", 2.0, &[(1.0, 2.0..6.0), (1.0, 22.0..26.0), (1.0, 42.0..46.0)]),
    ];
    let report = Scene::new(1, 3, ASYNC, streams).run();
    assert!(report.of(1, 2.0..6.0).any(|call| runs(call) == 2.0));
    let later: Vec<_> = report.of(1, 22.0..46.0).map(runs).collect();
    assert!(later.len() > 2 && later.iter().all(|runs| *runs == 1.0), "{later:?}");
}

#[test]
fn an_operation_that_fails_now_and_then_everywhere_ejects_nobody_and_is_not_refused() {
    for (seed, percent) in SEEDS.zip([10, 30, 55]) {
        let reply = move |rng: &mut fastrand::Rng, _| {
            Reply::Status(if rng.u8(..100) < percent { 500 } else { 200 })
        };
        let stream = Stream::get("/pay", 0.005, &[(100.0, 0.0..45.0)]).post().reply(reply);
        let report = Scene::new(seed, 3, ASYNC, vec![stream]).run();
        assert_eq!((report.refused(0), report.ejected), (0, vec![]), "{percent}%");
    }
}

#[test]
fn soon_after_an_outage_every_call_succeeds_and_every_instance_is_in_use() {
    for seed in SEEDS {
        let reply = |_: &mut fastrand::Rng, time| {
            Reply::Status(if (1.0..4.0).contains(&time) { 500 } else { 200 })
        };
        let stream = Stream::get("/a", 0.002, &[(100.0, 0.0..6.0)]).reply(reply);
        let report = Scene::new(seed, 3, ASYNC, vec![stream]).run();
        assert!(
            report.refused(0) > 200
                && report.failed(0, 4.0..6.0) <= 20
                && report.ejected.is_empty()
        );
        for instance in 0..3 {
            assert!(report.of(0, 4.0..4.5).any(|call| call.runs == [instance]));
        }
    }
}

#[test]
fn calls_wait_out_a_restart_but_not_a_death() {
    let scene = |away| {
        let stream = Stream::get("/a", 0.0, &[(50.0, 0.0..12.0)]).post();
        Scene::new(1, 1, 1, vec![stream]).with(0, Fault::Killed, away).run()
    };
    assert_eq!(scene(1.0..3.0).failed(0, ALWAYS), 0);
    assert!(scene(1.0..99.0).of(0, 5.1..12.0).all(|call| !call.succeeded() && call.latency < 0.01));
}

#[test]
fn the_default_balancer_matches_least_connections_on_uneven_work() {
    for instances in [3, 6, 12] {
        let mean = |keys| {
            let stream = Stream::get("/work", 0.0, &[(instances as f64 * 0.7 / 0.029, 0.0..30.0)]);
            let scene = Scene::new(1, instances, 1, vec![stream.post().work(uneven)]);
            Scene { keys, ..scene }.run().mean(0, |call| call.latency)
        };
        assert!(mean("") < mean("balancer: least_request") * 1.1, "{instances}");
    }
}
