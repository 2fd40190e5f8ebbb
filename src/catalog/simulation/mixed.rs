//! Random services with spare capacity, under random mixes of operations, faults and load.

use fastrand::Rng;

use super::scene::{ALWAYS, ASYNC, Fault, Reply, Scene, Stream, uneven};

const SECONDS: f64 = 15.0;
const HEALTHY: [&str; 4] = ["/orders/#", "/users/*/posts", "/api/search", "/"];
const BROKEN: [&str; 4] = ["/orders/#/refund", "/reports/*", "/api/export", "/orders/13"];
const SCANS: [&str; 3] = ["/*", "/api/*", "/*/#/*"];

fn span(rng: &mut Rng) -> std::ops::Range<f64> {
    let start = rng.f64() * SECONDS * 0.7;
    start..SECONDS.min(start + 1.0 + rng.f64() * SECONDS)
}

/// Its first streams are the healthy ones.
fn random_scene(seed: u64) -> Scene {
    let mut rng = Rng::with_seed(seed);
    let (instances, workers) = (rng.usize(3..8), *rng.choice(&[1, 1, 4, ASYNC]).unwrap());
    // At its peak, the load takes 60% of the workers that are left when one instance is gone.
    let busy = (instances - 1) as f64 * workers.min(20) as f64 * 0.6 / 2.0 / HEALTHY.len() as f64;
    let mut streams = Vec::new();
    for path in HEALTHY {
        let work = *rng.choice(&[0.005, 0.029, 0.15, 1.5]).unwrap();
        let rate = (busy / work).min(25.0);
        let stream = Stream::get(path, work, &[(rate, 0.0..SECONDS), (rate, span(&mut rng))]);
        let stream = if work == 0.029 { stream.work(uneven) } else { stream };
        let stream = stream.patience(*rng.choice(&[2.0, 5.0, 30.0]).unwrap());
        streams.push(if rng.bool() { stream.post() } else { stream });
    }
    for path in BROKEN.into_iter().chain(SCANS) {
        let replies = [
            Reply::Status(500),
            Reply::Status(503),
            Reply::Status(404),
            Reply::Reset,
            Reply::Never,
        ];
        let (reply, rate) =
            (*rng.choice(&replies).unwrap(), *rng.choice(&[0.5, 5.0, 40.0]).unwrap());
        let stream = Stream::get(path, 0.0, &[(rate, span(&mut rng))])
            .reply(move |_, _| reply)
            .patience(1.0);
        streams.push(if rng.bool() { stream.post() } else { stream });
    }
    let keys = *rng.choice(&["", "", "balancer: least_request"]).unwrap();
    let scene =
        Scene { keys, sidecars: rng.usize(1..3), ..Scene::new(seed, instances, workers, streams) };
    match rng.choice(&[Fault::Killed, Fault::Failing, Fault::Slow(0.3), Fault::Frozen]) {
        Some(fault) if rng.u8(..4) > 0 => scene.with(0, *fault, span(&mut rng)),
        _ => scene,
    }
}

/// `SIMULATION_SEEDS` asks for more seeds.
#[test]
fn a_healthy_operation_with_spare_capacity_is_never_refused_and_no_sound_instance_is_ejected() {
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(40, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let scene = random_scene(seed);
        let report = scene.run();
        for (stream, path) in HEALTHY.into_iter().enumerate() {
            let refused = report.of(stream, ALWAYS).find(|call| call.refusal.is_some());
            assert!(refused.is_none(), "seed {seed}, {path}: {refused:?}");
        }
        let is_faulty =
            |instance: &usize| scene.faults.iter().any(|(faulty, ..)| faulty == instance);
        // A lone worker can be silent for seconds over a call whose caller has left, as if it hung.
        let may_seem_hung = scene.instances[0] == 1;
        assert!(
            may_seem_hung || report.ejected.iter().all(is_faulty),
            "seed {seed}: {:?}",
            report.ejected
        );
    }
}
