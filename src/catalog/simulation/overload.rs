//! Too much load, and the healthy cases that look like it.

use super::scene::{ALWAYS, ASYNC, Reply, Scene, Stream, uneven};

const SEEDS: std::ops::Range<u64> = 0..3;

/// A third of `capacity`, then `times` it for 12 s from second 3, and then a third again.
fn surge(work: f64, capacity: f64, times: f64) -> Stream {
    let rates =
        [(capacity / 3.0, 0.0..3.0), (capacity * times, 3.0..15.0), (capacity / 3.0, 15.0..19.0)];
    Stream::get("/work/#", work, &rates).patience(1.0)
}

/// The share of its capacity that the service put to use in the surge, and the failures after it.
fn ride(scene: &Scene, capacity: f64) -> (f64, usize) {
    let report = scene.run();
    assert_eq!(report.ejected, [0; 0]);
    let served = report.of(0, 3.0..15.0).filter(|call| call.succeeded()).count();
    (served as f64 / capacity / 12.0, report.failed(0, 15.0..19.0))
}

#[test]
fn at_twice_its_capacity_a_service_keeps_serving_and_recovers_at_once() {
    for seed in SEEDS {
        let scene = Scene::new(seed, 3, 1, vec![surge(0.02, 150.0, 2.0)]);
        let (served, failed_after) = ride(&scene, 150.0);
        assert!(served > 0.9 && failed_after == 0, "{seed}: {served}, {failed_after}");
    }
    let unlimited = Scene {
        keys: "limits: {adaptive: false}",
        ..Scene::new(0, 3, 1, vec![surge(0.02, 150.0, 2.0)])
    };
    assert!(unlimited.run().of(0, 3.0..15.0).filter(|call| call.succeeded()).count() < 400);
}

#[test]
fn so_do_services_of_other_shapes() {
    for seed in SEEDS {
        let several_operations = Stream {
            path: Box::new(|rng, _| format!("/op{}", rng.u8(..12))),
            ..surge(0.02, 150.0, 2.0)
        };
        for (name, capacity, scene) in [
            ("slight", 150.0, Scene::new(seed, 3, 1, vec![surge(0.02, 150.0, 1.2)])),
            ("steep", 100.0, Scene::new(seed, 2, 1, vec![surge(0.02, 100.0, 4.0).post()])),
            ("one instance", 50.0, Scene::new(seed, 1, 1, vec![surge(0.02, 50.0, 2.0)])),
            ("threads", 120.0, Scene::new(seed, 3, 4, vec![surge(0.1, 120.0, 2.0)])),
            ("uneven", 207.0, Scene::new(seed, 6, 1, vec![surge(0.0, 207.0, 2.0).work(uneven)])),
            ("hasty", 150.0, Scene::new(seed, 3, 1, vec![surge(0.02, 150.0, 2.0).patience(0.5)])),
            ("operations", 150.0, Scene::new(seed, 3, 1, vec![several_operations])),
            (
                "sidecars",
                150.0,
                Scene { sidecars: 4, ..Scene::new(seed, 3, 1, vec![surge(0.02, 150.0, 2.0)]) },
            ),
        ] {
            let (served, _) = ride(&scene, capacity);
            assert!(served > 0.75, "{name}, {seed}: {served}");
        }
    }
}

#[test]
fn an_operation_that_stands_in_no_queue_is_not_limited_with_the_rest() {
    for seed in SEEDS {
        let aside = |path, work, rate| Stream {
            needs_worker: false,
            ..Stream::get(path, work, &[(rate, 0.0..19.0)])
        };
        let streams =
            vec![surge(0.02, 150.0, 2.0), aside("/ping", 0.002, 20.0), aside("/poll", 5.0, 10.0)];
        let report = Scene::new(seed, 3, 1, streams).run();
        assert!(
            report.refused(0) > 1000
                && report.of(0, 3.0..15.0).filter(|call| call.succeeded()).count() > 1350
        );
        assert!(
            (1..3)
                .flat_map(|stream| report.of(stream, ALWAYS))
                .all(|call| call.succeeded() && call.held == 0.0)
        );
    }
}

#[test]
fn many_calls_that_are_not_held_do_not_starve_those_that_are() {
    for (seed, reply) in SEEDS.flat_map(|seed| [(seed, Reply::Status(200)), (seed, Reply::Never)]) {
        let aside = Stream::get("/aside", 0.15, &[(300.0, 0.0..19.0)])
            .patience(1.0)
            .reply(move |_, _| reply);
        let streams = vec![surge(0.02, 150.0, 2.0), Stream { needs_worker: false, ..aside }];
        let (served, failed_after) = ride(&Scene::new(seed, 3, 1, streams), 150.0);
        assert!(served > 0.75 && failed_after == 0, "{seed}, {reply:?}: {served}, {failed_after}");
    }
}

#[test]
fn callers_that_wait_are_all_served_and_no_later() {
    let burst = || vec![Stream::get("/work", 0.02, &[(50.0, 0.0..10.0), (300.0, 3.0..6.0)])];
    let limited = Scene::new(1, 3, 1, burst()).run();
    let unlimited =
        Scene { keys: "limits: {adaptive: false}", ..Scene::new(1, 3, 1, burst()) }.run();
    assert!(limited.longest_hold() > 1.0 && limited.failed(0, ALWAYS) == 0);
    assert!(limited.mean(0, |call| call.latency) < unlimited.mean(0, |call| call.latency) * 1.02);
}

#[test]
fn an_overloaded_zone_spills_instead_of_refusing() {
    for seed in SEEDS {
        let report =
            Scene { local: 3, ..Scene::new(seed, 9, 1, vec![surge(0.02, 150.0, 2.0)]) }.run();
        assert_eq!(report.failed(0, ALWAYS), 0);
    }
}

#[test]
fn a_service_that_recovers_its_capacity_by_turning_slow_and_parallel_is_let_go() {
    // From second 8 its calls take 600 ms, but no longer need a worker.
    let queueing = Stream::get("/work", 0.02, &[(50.0, 0.0..3.0), (300.0, 3.0..8.0)]).patience(1.0);
    let parallel = Stream {
        needs_worker: false,
        ..Stream::get("/work", 0.6, &[(300.0, 8.0..22.0)]).patience(1.0)
    };
    assert_eq!(Scene::new(1, 3, 1, vec![queueing, parallel]).run().failed(1, 15.0..22.0), 0);
}

#[test]
fn a_service_that_is_slow_or_busy_within_its_capacity_is_never_limited() {
    type Work = fn(&mut fastrand::Rng, f64) -> f64;
    let slow: [(&str, Work); 7] = [
        ("always", |_, _| 0.8),
        ("at a stroke", |_, time| if time < 5.0 { 0.02 } else { 0.8 }),
        ("too slow for half", |rng, time| if time < 5.0 { 0.02 } else { 0.5 + rng.f64() }),
        ("too slow for all", |_, time| if time < 5.0 { 0.02 } else { 3.0 }),
        ("by degrees", |rng, time| (0.02 + 0.06 * time) * (0.7 + 0.6 * rng.f64())),
        ("long polls", |rng, time| if time < 1.0 { 0.005 } else { rng.f64() * 4.0 }),
        ("quiet polls", |rng, time| if time < 1.0 { 0.005 } else { rng.f64() * 30.0 }),
    ];
    for seed in SEEDS {
        let doubling = |rate| [(rate, 0.0..5.0), (rate * 2.0, 5.0..15.0)];
        let stream = |work, rate| Stream::get("/work", work, &doubling(rate)).patience(1.0);
        let scenes = slow.map(|(name, work)| {
            (name, Scene::new(seed, 3, ASYNC, vec![stream(0.0, 50.0).work(work)]))
        });
        let others = [
            ("doubling", Scene::new(seed, 3, 1, vec![stream(0.02, 65.0)])),
            ("concurrent", Scene::new(seed, 3, 300, vec![stream(0.9, 200.0)])),
        ];
        for (name, scene) in scenes.into_iter().chain(others) {
            let report = scene.run();
            assert_eq!(
                (report.longest_hold(), report.refused(0), report.ejected),
                (0.0, 0, vec![]),
                "{name}, {seed}"
            );
        }
    }
}

#[test]
fn a_service_that_slows_as_fast_as_a_queue_grows_has_one_short_trial() {
    for seed in SEEDS {
        let work = |_: &mut fastrand::Rng, time: f64| 0.02 + (time - 3.0).clamp(0.0, 3.0);
        let stream = Stream::get("/work", 0.0, &[(100.0, 0.0..15.0)]).work(work);
        let report = Scene::new(seed, 3, ASYNC, vec![stream]).run();
        assert!(report.failed(0, ALWAYS) == 0 && report.longest_hold() < 1.5);
        assert!(report.of(0, 5.5..15.0).all(|call| call.held == 0.0));
    }
}
